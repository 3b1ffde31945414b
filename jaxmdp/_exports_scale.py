from jaxmdp import sensitivity
from jaxmdp.checkpoint import Checkpoint
from jaxmdp.sensitivity.sweeping import sweep

__all__ = ["Checkpoint", "sensitivity", "sweep"]
