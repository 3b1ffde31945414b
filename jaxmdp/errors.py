"""The exceptions and warnings that jaxmdp raises."""


class ModelError(ValueError):
    """A model, criterion or file is invalid. The message names the place and the remedy."""


class ConvergenceWarning(UserWarning):
    """A concrete solve stopped short of its tolerance. Its bounds still hold."""
