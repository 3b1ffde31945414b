"""The types that a solver, model or criterion of your own exchanges with the driver."""

from jaxmdp.backend.rounding import Accuracy
from jaxmdp.criteria.base import Certificate, Equation, PolicyEquation
from jaxmdp.models.base import Block, Chain
from jaxmdp.solvers.base import Sweep

__all__ = ["Accuracy", "Block", "Certificate", "Chain", "Equation", "PolicyEquation", "Sweep"]
