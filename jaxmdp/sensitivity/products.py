"""Backward products of stochastic matrices (Federgruen and Schweitzer 1978, section 5)."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from jaxmdp.errors import ModelError
from jaxmdp.models import validation


def backward_products(matrices: Iterable[Any], values: Any = None) -> Iterator[np.ndarray]:
    """The products P(1), P(2) P(1), P(3) P(2) P(1), ... of stochastic matrices, in float64.

    If the matrices converge geometrically to an aperiodic one, with any number of recurrent
    classes, so do the products. With period J, every J-th product converges.

    Args:
        matrices: any iterable of stochastic `[S, S]` matrices, dense or SciPy sparse.
        values: `[S]` or `[S, K]`, by which each product is multiplied. No square product is then
            formed.

    Yields:
        For each matrix the product so far, `[S, S]` or shaped like `values`.

    Raises:
        ModelError: on reaching a matrix that has another shape or is not stochastic.

    Examples:
        >>> lazy = [[0.5, 0.5], [0.0, 1.0]]
        >>> [v.tolist() for v in jm.sensitivity.backward_products([lazy, lazy], [1.0, 0.0])]
        [[0.5, 0.0], [0.25, 0.0]]
    """
    product = None if values is None else validation.numbers(values, "values").astype(float)
    for n, matrix in enumerate(matrices, 1):
        if not sparse.issparse(matrix):
            matrix = validation.numbers(matrix, f"matrix {n}")
        size = len(product) if product is not None and product.ndim else matrix.shape[:1]
        if matrix.ndim != 2 or matrix.shape != tuple(np.tile(size, 2)):
            raise ModelError(f"matrix {n} has shape {matrix.shape}; expected [S, S] throughout")
        matrix = sparse.csr_array(matrix, dtype=float) if sparse.issparse(matrix) else matrix
        sums, negative = matrix.sum(1, dtype=float), (matrix < 0).sum(1) > 0
        wrong = negative | ~(np.abs(sums - 1) <= validation.ROW_SUM_TOLERANCE)
        if wrong.any():
            raise ModelError(
                f"matrix {n}, row {np.argmax(wrong)}: give probabilities that are not negative "
                f"and sum to 1; they sum to {sums[np.argmax(wrong)]:.9g}"
            )
        product = ((matrix @ (np.eye(len(sums)) if product is None else product)).T / sums).T
        yield product.copy()
