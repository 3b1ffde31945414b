"""Models with countably or continuously many states."""

from jaxmdp.infinite.accuracy import FinerGrid, Monotone
from jaxmdp.infinite.algorithm import solve_continuous
from jaxmdp.infinite.approximation import Approximation, Multilinear, PiecewiseConstant
from jaxmdp.infinite.assumptions import Contracting, LocallyContracting
from jaxmdp.infinite.countable import solve_countable
from jaxmdp.infinite.process import ContinuousModel, Interval
from jaxmdp.infinite.renewal import RenewalModel
from jaxmdp.infinite.replacement import control_limit, weibull
from jaxmdp.infinite.truncation import CountableModel

__all__ = [
    "Approximation",
    "ContinuousModel",
    "Contracting",
    "CountableModel",
    "FinerGrid",
    "Interval",
    "LocallyContracting",
    "Monotone",
    "Multilinear",
    "PiecewiseConstant",
    "RenewalModel",
    "control_limit",
    "solve_continuous",
    "solve_countable",
    "weibull",
]
