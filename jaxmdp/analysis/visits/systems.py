"""Proposals for x = right + K x and for its transpose, on the host. No bound rests on them."""

import contextlib
from collections.abc import Callable, Iterator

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
_AIM, _TIME_AIM = 1e-13, 1e-2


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
        self._factors = self._banded() or (self._sparse() if len(kept) <= _SMALL else None)

    def solve(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        """Visits, if `transposed`, to the last digits; and else times, to a few."""
        if self._factors is not None:
            return self._factors(right, transposed)
        matrix, found = self._matrix.T if transposed else self._matrix, np.zeros(len(right))
        if not right.any():
            return found

        def size(vector: np.ndarray) -> float:
            return np.abs(vector).sum() if transposed else np.abs(vector).max()

        wide, last = False, size(right)
        aim = _AIM * last if transposed else _TIME_AIM * right[right > 0].min()

        def met(residual: np.ndarray, solution: np.ndarray) -> bool:
            return size(residual) <= max(aim, 8 * np.finfo(float).eps * size(solution))

        steps, best = _bicgstab(lambda x: x - matrix @ x, right), (last, found)
        for turn in range(_ROUND * _MOST_ROUNDS):
            found, residual = next(steps)
            if met(residual, found):
                return found
            if size(residual) < best[0]:
                best = size(residual), found
            if turn % _ROUND < _ROUND - 1:
                continue
            if not wide and turn > _ROUND and not best[0] * _BRISK <= last:
                wide = self._width() > _NARROW
                if not wide:
                    break
            last = best[0]
        if not wide or len(right) <= _MOST_FACTORISED:
            self._factors = self._sparse()
        return best[1] if self._factors is None else self._factors(right, transposed)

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

    def _sparse(self) -> _Solve | None:
        system = sparse.csc_array((sparse.eye_array(len(self.kept)) - self._matrix).T)
        with contextlib.suppress(MemoryError):
            try:
                factors = sparse_linalg.splu(system, diag_pivot_thresh=0, relax=1, panel_size=4)
            except RuntimeError:
                return lambda right, _: np.full(len(right), np.nan)
            return lambda right, transposed: factors.solve(right, "N" if transposed else "T")
        return None


def _bicgstab(
    operator: Callable[[np.ndarray], np.ndarray], right: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Iterates and their residuals (van der Vorst 1992).

    The shadow residual is random: the usual one breaks down at once when the start is one state.
    """
    shadow = np.random.default_rng(0).random(len(right))
    found, residual, search, rho = np.zeros(len(right)), right, right, shadow @ right
    while True:
        image = operator(search)
        alpha = rho / (shadow @ image)
        halfway = residual - alpha * image
        second = operator(halfway)
        omega = (second @ halfway) / max(second @ second, np.finfo(float).tiny)
        found, residual = found + alpha * search + omega * halfway, halfway - omega * second
        yield found, residual
        last, rho = rho, shadow @ residual
        search = residual + (rho / last) * (alpha / omega) * (search - omega * image)
