"""How the optimum responds to parameters."""

from jaxmdp.sensitivity.results import SweepResult
from jaxmdp.sensitivity.sweeping import sweep

__all__ = ["SweepResult", "sweep"]
