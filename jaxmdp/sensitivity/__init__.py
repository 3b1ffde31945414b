"""How the optimum responds to parameters: sweeps, ranging, design and converging parameters."""

from jaxmdp.sensitivity.converging import converging_iterates, solve_converging
from jaxmdp.sensitivity.descent import descend_design
from jaxmdp.sensitivity.nested import solve_nested
from jaxmdp.sensitivity.parametric import ranging
from jaxmdp.sensitivity.products import backward_products
from jaxmdp.sensitivity.search import search_design
from jaxmdp.sensitivity.terms import Term

__all__ = [
    "Term",
    "backward_products",
    "converging_iterates",
    "descend_design",
    "ranging",
    "search_design",
    "solve_converging",
    "solve_nested",
]
