"""The exceptions and warnings that jaxmdp raises."""

import warnings


class ModelError(ValueError):
    """A model, criterion or file is invalid. The message names the place and the remedy."""


class ConvergenceWarning(UserWarning):
    """A concrete call fell short of the accuracy that it aims at. Any bounds still hold."""


def warn_unconverged(spent: str, reason: str, width: float | None = None, depth: int = 1) -> None:
    """Say that a run fell short. The warning points at the caller of the frame `depth` above."""
    bounds = "" if width is None else f". The bounds hold, and are up to {width:.3g} apart."
    warnings.warn(
        f"not converged after {spent}: {reason}{bounds}", ConvergenceWarning, stacklevel=depth + 2
    )


def warn_unchecked(name: str) -> None:
    """Say that a number without bounds may be wrong."""
    warnings.warn(
        f"the {name} may be inaccurate: the chain mixes too slowly for its error to be shown small",
        ConvergenceWarning,
        stacklevel=3,
    )
