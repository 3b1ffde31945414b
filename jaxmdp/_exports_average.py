from jaxmdp.criteria.average import Average

__all__ = ["Average"]
