"""Tools around `Discounted`: weights, equivalent problems and a monotone iteration."""

from jaxmdp.criteria.discounted.sojourn import annuity
from jaxmdp.discounting.monotone import monotone_iteration
from jaxmdp.discounting.transformations import return_transformation, similarity_transformation
from jaxmdp.discounting.weights import contraction_rate, find_weights, lippman_weights

__all__ = [
    "annuity",
    "contraction_rate",
    "find_weights",
    "lippman_weights",
    "monotone_iteration",
    "return_transformation",
    "similarity_transformation",
]
