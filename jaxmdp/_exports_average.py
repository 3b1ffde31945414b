from jaxmdp.chain import PolicyChain
from jaxmdp.criteria.average import Average
from jaxmdp.criteria.bias import BiasOptimal
from jaxmdp.criteria.horizon import FiniteHorizon
from jaxmdp.solvers.hastings import Hastings
from jaxmdp.solvers.hordijk_tijms import HordijkTijms

__all__ = ["Average", "BiasOptimal", "FiniteHorizon", "Hastings", "HordijkTijms", "PolicyChain"]
