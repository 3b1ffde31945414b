"""Proposals for x = right + K x and for its transpose, on the host. No bound rests on them."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

_Solve = Callable[[np.ndarray, bool], np.ndarray]
_SMALL = 300
_BAND_WORK = 64
"""A band is factorised at once if that takes at most this many operations for each transition."""
_NARROW = 3000
"""Sparse factors are affordable if some order keeps every transition this near the diagonal."""
_MOST_FACTORISED = 300_000
_ROUND, _MOST_ROUNDS = 12, 400
_BRISK = 8
"""Krylov steps go on without a look at the fill-in while a round divides the residual by this."""
_AIM, _TIME_AIM = 1e-9, 1e-1


class System:
    """K is a matrix with each row times `kept`. Factors are kept between solves."""

    def __init__(self, matrix: sparse.csr_array, kept: np.ndarray) -> None:
        self.kept, self._matrix = kept, matrix
        if (kept != 1).any():
            data = matrix.data * np.repeat(kept, np.diff(matrix.indptr))
            self._matrix = sparse.csr_array(
                (data, matrix.indices, matrix.indptr), matrix.shape, copy=True
            )
            self._matrix.eliminate_zeros()
        self._rows = np.repeat(np.arange(len(kept), dtype=np.int32), np.diff(self._matrix.indptr))
        self._factors = self._banded() or (self._sparse("COLAMD") if len(kept) <= _SMALL else None)

    def solve(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        """Visits, if `transposed`, to nine digits; and else times, to one."""
        if self._factors is not None:
            return self._factors(right, transposed)
        if not right.any():
            return np.zeros(len(right))
        size = partial(np.linalg.norm, ord=1 if transposed else np.inf)
        last = size(right)
        aim = _AIM * last if transposed else _TIME_AIM * right[right > 0].min()
        steps = _bicgstab(self._matrix.T if transposed else self._matrix, right)
        wide, least, best = False, last, np.zeros(len(right))
        for turn, (found, residual) in zip(range(1, _ROUND * _MOST_ROUNDS), steps, strict=False):
            left = size(residual)
            if left <= aim:
                return found
            if turn % _ROUND:
                continue
            if left <= 8 * np.finfo(float).eps * size(found):
                return found
            if left < least:
                least, best = left, found.copy()
            if not wide and turn > _ROUND and not least * _BRISK <= last:
                wide = self._width() > _NARROW
                if not wide:
                    break
            if np.isnan(left):
                break
            last = least
        if not wide or len(right) <= _MOST_FACTORISED:
            self._factors = self._sparse("COLAMD" if wide else "MMD_AT_PLUS_A")
        return best if self._factors is None else self._factors(right, transposed)

    def _width(self) -> int:
        width = np.abs(self._rows - self._matrix.indices).max(initial=0)
        if width <= _NARROW:
            return width
        places = np.argsort(csgraph.reverse_cuthill_mckee(self._matrix))
        return np.abs(places[self._rows] - places[self._matrix.indices]).max()

    def _banded(self) -> _Solve | None:
        """The transpose is factorised, since its diagonal dominates the columns."""
        n, skips = len(self.kept), self._matrix.indices - self._rows
        below, above = int(skips.max(initial=0)), int(-skips.min(initial=0))
        if n * (below + 1) * (below + above + 1) > _BAND_WORK * (len(skips) + n):
            return None
        height = 2 * below + above + 1
        places = self._rows * np.int64(height) + (skips + below + above)
        band = -np.bincount(places, self._matrix.data, n * height).reshape(n, height).T
        band[below + above] += 1
        factors, pivots, _ = lapack.dgbtrf(band, below, above, overwrite_ab=True)
        return lambda right, transposed: lapack.dgbtrs(
            factors, below, above, right, pivots, trans=int(not transposed)
        )[0]

    def _sparse(self, order: str) -> _Solve | None:
        system = sparse.csc_array((sparse.eye_array(len(self.kept)) - self._matrix).T)
        options = {"SymmetricMode": order != "COLAMD", "Equil": False}
        try:
            factors = sparse_linalg.splu(system, order, 0, relax=1, panel_size=2, options=options)
        except MemoryError:
            return None
        except RuntimeError:
            return lambda right, _: np.full(len(right), np.nan)
        return lambda right, transposed: factors.solve(right, "N" if transposed else "T")


def _bicgstab(matrix: sparse.sparray, right: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Iterates for x = right + matrix x, and their residuals (van der Vorst 1992).

    Each step overwrites the last. The shadow residual is random, because the usual one breaks down
    at once when the start is one state. No BLAS is called: waking its threads costs more than a
    pass over a vector.
    """

    def operator(vector: np.ndarray) -> np.ndarray:
        image = matrix @ vector
        return np.subtract(vector, image, out=image)

    dot = partial(np.einsum, "i,i")
    shadow = np.random.default_rng(0).random(len(right))
    found, residual, search = np.zeros(len(right)), right.copy(), right.copy()
    rho = dot(shadow, right)
    while True:
        image = operator(search)
        alpha = rho / dot(shadow, image)
        found += alpha * search
        residual -= alpha * image
        second = operator(residual)
        omega = dot(second, residual) / max(dot(second, second), np.finfo(float).tiny)
        found += omega * residual
        residual -= omega * second
        yield found, residual
        last, rho = rho, dot(shadow, residual)
        search -= omega * image
        search *= (rho / last) * (alpha / omega)
        search += residual
