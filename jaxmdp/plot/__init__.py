"""Pictures of solutions. Each function draws on the Axes given, or a new one, and returns it.

They need matplotlib, which the `plot` extra installs.
"""

from jaxmdp.plot.breakpoints import ranging
from jaxmdp.plot.fronts import pareto
from jaxmdp.plot.history import convergence
from jaxmdp.plot.policies import policy
from jaxmdp.plot.sweeps import sweep
from jaxmdp.plot.values import value
from jaxmdp.plot.visits import occupancy

__all__ = ["convergence", "occupancy", "pareto", "policy", "ranging", "sweep", "value"]
