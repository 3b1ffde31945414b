"""A finite chain in place of an autoregression."""

import numpy as np
from scipy import special


def tauchen(points: int, persistence: float, shock: float) -> tuple[np.ndarray, np.ndarray]:
    """A chain for a Gaussian autoregression, over three standard deviations (Tauchen 1986)."""
    levels = np.linspace(-3, 3, points) * shock / np.sqrt(1 - persistence**2)
    borders = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
    return levels, np.diff(special.ndtr((borders - persistence * levels[:, None]) / shock))
