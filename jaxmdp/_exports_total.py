from jaxmdp.criteria.reach import Reach
from jaxmdp.criteria.total import Total

__all__ = ["Reach", "Total"]
