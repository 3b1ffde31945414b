"""Between floats and fractions, for the few numbers that are added up exactly."""

import math
import sys
from fractions import Fraction

import numpy as np

_LARGEST = Fraction(sys.float_info.max)


def exactly(numbers: np.ndarray) -> np.ndarray:
    """Finite floats as an array of fractions."""
    return np.frompyfunc(Fraction, 1, 1)(numbers)


def below(number: Fraction) -> float:
    """The greatest float that is not above the number."""
    near = float(min(max(number, -_LARGEST), _LARGEST))
    return near if near <= number else math.nextafter(near, -math.inf)


def above(number: Fraction) -> float:
    """The least float that is not below the number."""
    return 0 - below(-number)
