from jaxmdp.criteria.average import Average
from jaxmdp.criteria.horizon import FiniteHorizon
from jaxmdp.solvers.hastings import Hastings
from jaxmdp.solvers.hordijk_tijms import HordijkTijms

__all__ = ["Average", "FiniteHorizon", "Hastings", "HordijkTijms"]
