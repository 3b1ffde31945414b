from jaxmdp.models.dynamics import Chance, Decision, from_afterstates, from_function
from jaxmdp.models.grid import Grid

__all__ = ["Chance", "Decision", "Grid", "from_afterstates", "from_function"]
