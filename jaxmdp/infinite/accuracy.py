"""How far T V is from its approximation V1 between the nodes: proven, or estimated."""

import dataclasses
import functools
import itertools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.backend.rounding import allowance
from jaxmdp.errors import ModelError
from jaxmdp.infinite.approximation import Approximation, Grid, out_of_order
from jaxmdp.infinite.assumptions import Contracting, Residuals
from jaxmdp.infinite.iterate import Iterate, constant, name_state
from jaxmdp.infinite.numerics import QUICKLY, in_blocks
from jaxmdp.infinite.process import Process, Window

_ROUNDINGS = 1 << 20
"""Enough for an interpolation, and a sum over a million outcomes."""
_STRETCHES = (1.25, 2.0, 4.0)
"""How far beyond the nodes, relative to their extent, an estimate looks."""
_FAR_PROBES = 100


def _box(model: Process) -> tuple[np.ndarray, np.ndarray]:
    return np.ravel(model.low).astype(float), np.ravel(model.high).astype(float)


def _refuse(model: Process, states: np.ndarray, wrong: Array | np.bool_, fault: str) -> None:
    if wrong.any():
        raise ModelError(f"{name_state(model, states[np.argmax(wrong)])}: {fault}")


@jax.jit(static_argnums=(0, 1), compiler_options=QUICKLY)
def _one_step(model: Process, ordered: bool, states: Array) -> tuple[Array, ...]:
    """For each state's decisions: costs, discounts, weights outside the box, and best costs."""
    low, high = _box(model)
    room = 1e-9 * np.nan_to_num(np.maximum(abs(low), abs(high)), posinf=0)

    def outside(state: Array) -> Array:
        beyond = ((state < low - room) | (state > high + room)).any()
        return (beyond | (ordered & out_of_order(state))).astype(state.dtype)

    def stage(opening: Array, state: Array) -> tuple[Array, ...]:
        def scan(level: Array, stray: Array) -> Array:
            return model.scan(lambda after: level + stray * outside(after), state)

        costs, ones, strays = jax.vmap(scan)(jnp.array([0.0, 1, 0]), jnp.array([0.0, 0, 1]))
        barred = opening + costs == jnp.inf
        strays = jnp.where(barred, 0, strays - costs + outside(state))
        polished = isinstance(model.assumption, Contracting) and not model.exact
        best = model.best(constant(0.0), state, Window()).cost if polished else costs.min()
        best = jnp.where(opening == jnp.inf, opening, opening + best)
        costs, discounts = jnp.where(barred, jnp.inf, opening + costs), ones - costs
        return costs, jnp.where(barred, 0, discounts), strays, best

    results = jax.vmap(lambda state: jax.vmap(stage)(*model.openings(state)))(states)
    return tuple(part.reshape(len(states), -1) for part in results)


def check_model(model: Process, approximation: Approximation, ordered: bool = False) -> None:
    """Test at the nodes what the user vouches for in all states, which may have to be `ordered`."""
    if not isinstance(approximation, Approximation):
        raise TypeError(
            f"{approximation!r} is no approximation; give one such as Multilinear(axis)"
        )
    nodes, (low, high) = approximation.nodes, _box(model)
    if nodes.shape[1] != len(low):
        raise ModelError(f"the nodes have {nodes.shape[1]} coordinates and the states {len(low)}")
    strays = ((nodes < low) | (nodes > high)).any(1)
    _refuse(model, nodes, strays, "this node is outside low and high; move the grid")
    costs, discounts, strays, best = in_blocks(functools.partial(_one_step, model, ordered), nodes)
    fault = (
        "a reward, next state, weight or hazard is not finite, or a weight or hazard is negative"
    )
    _refuse(model, nodes, ~(costs > -np.inf).all(1), fault)
    _refuse(model, nodes, (costs == np.inf).all(1), "no action is admissible; give it one")
    noise = 1e-9 + 1e-14 * np.abs(np.where(costs < np.inf, costs, 0))
    fault = "an action leads outside low and high; widen them"
    if ordered:
        fault = "an action leads outside low and high, or out of order; widen them, or sort states"
    _refuse(model, nodes, (strays > noise).any(1), fault)
    room = 1e-9 if model.exact else 1e-3
    found = model.assumption.breaches(model.sign, costs, discounts - noise, best.min(1), room)
    for fault, wrong in found.items():
        _refuse(model, nodes, wrong, f"{fault}; correct the model or its assumption")


def _largest(differences: np.ndarray) -> float:
    return float(differences.max(initial=0))


@dataclasses.dataclass(frozen=True)
class Monotone:
    """Guaranteed errors, for a model whose operator keeps functions monotone.

    T V then lies, on each cell, between its values at the corners. The grid must cover the states.

    Attributes:
        increasing: whether the value rises with a coordinate: one bool, or one for each. You vouch
            that a step turns any function that is monotone in this way into another such.
        operator_error: you vouch that quadrature and the search over a continuous action miss the
            best value by no more. A finite list of actions needs none.
    """

    increasing: Any = True
    _: dataclasses.KW_ONLY
    operator_error: float | None = None
    proven: ClassVar[bool] = True

    def _directions(self, model: Process) -> list[bool]:
        return [
            bool(up) == (model.sign > 0) for up in np.resize(self.increasing, np.size(model.low))
        ]

    def check(self, model: Process, grid: Approximation) -> None:
        """Refuse what the proof does not cover."""
        if not isinstance(grid, Grid):
            raise ModelError("Monotone needs a PiecewiseConstant or a Multilinear; use FinerGrid")
        if np.shape(self.increasing) not in ((), model.state_shape):
            raise ModelError(f"increasing is {self.increasing}; give a bool, or one per coordinate")
        if grid.ordered and len(set(self._directions(model))) > 1:
            raise ModelError("on an ordered grid the value must move one way in all coordinates")
        for number, (axis, low, high) in enumerate(zip(grid.axes, *_box(model), strict=True)):
            if axis[0] > low or axis[-1] < high:
                raise ModelError(
                    f"axis {number} does not reach from {low} to {high}, so nothing is proven "
                    "beyond it; extend it, or use FinerGrid for an estimate"
                )
        if self.operator_error is None and not model.exact:
            raise ModelError(
                "a continuous action is optimised inexactly; vouch for an operator_error, or use "
                "FinerGrid for an estimate"
            )
        if not 0 <= (self.operator_error or 0) < np.inf:
            raise ModelError(f"operator_error is {self.operator_error}; give 0 or more")

    def operator(self, model: Process) -> Process:
        """The model whose greedy policy the residuals speak of."""
        return model

    def measure(self, model: Process, old: Iterate, new: Iterate, sweeps: int) -> Residuals:
        """Residuals that hold in every state."""
        before, grid, directions = old.approximation, new.approximation, self._directions(model)
        assert isinstance(before, Grid) and isinstance(grid, Grid)
        terms = model.assumption.terms(model.sign)
        size = max(-terms.low, terms.high, np.abs(old.values).max(), np.abs(new.values).max())
        rounding = float(allowance(_ROUNDINGS, np.float64) * 4 * size)
        error = float(self.operator_error or 0) + rounding
        fault = "the values are not monotone as stated; correct increasing, or use FinerGrid"
        _refuse(model, grid.nodes, grid.defect(new.values, directions) > 2 * error * sweeps, fault)
        # V is within its defect of a monotone function, and then so is T V.
        gap = grid.monotone_error(new.values) + 2 * before.defect(old.values, directions).max()
        if before == grid:
            rise, fall = _largest(new.values - old.values), _largest(old.values - new.values)
        else:
            rise = _largest(new.values - old.values.min())
            fall = _largest(old.values - new.values.min())
        peak = max(old.values.max(), terms.low) if model.interventions is None else np.inf
        gap, peak = float(gap + error), float(peak + rounding)
        return Residuals(rise + rounding, fall + rounding, gap, gap, 2 * error, peak=peak)


@dataclasses.dataclass(frozen=True)
class FinerGrid:
    """Estimated errors: the largest seen on a grid `factor` times as fine. They prove nothing.

    Quadrature and the scan of a continuous action are twice as fine there too, and a few states
    beyond the nodes are tried.

    Attributes:
        factor: a whole number from 2 upwards.
    """

    factor: int = 2
    proven: ClassVar[bool] = False

    def check(self, model: Process, approximation: Approximation) -> None:
        """Refuse a grid that is no finer."""
        if not (isinstance(self.factor, int) and self.factor >= 2):
            raise ModelError(f"factor is {self.factor!r}; give a whole number from 2 upwards")

    def operator(self, model: Process) -> Process:
        """The model whose greedy policy the residuals speak of."""
        return model.finer

    def _probes(self, model: Process, approximation: Approximation) -> np.ndarray:
        nodes, (low, high) = approximation.nodes, _box(model)
        probes = [approximation.refined(self.factor).nodes]
        first, last = nodes.min(0), nodes.max(0)
        if (first > low).any() or (last < high).any():
            sample = nodes[np.linspace(0, len(nodes) - 1, min(len(nodes), _FAR_PROBES)).astype(int)]
            anchors = [first] * bool((last < high).any()) + [last] * bool((first > low).any())
            for anchor, stretch in itertools.product(anchors, _STRETCHES):
                probes.append(np.clip(anchor + stretch * (sample - anchor), low, high))
        return np.concatenate(probes)

    def measure(self, model: Process, old: Iterate, new: Iterate, sweeps: int) -> Residuals:
        """The residuals at the probes."""
        probes = self._probes(model, new.approximation)
        before, after = old.evaluate(probes), new.evaluate(probes)
        backup = old.backup(model, probes)
        differences = (after - before, before - after, after - backup.costs, backup.costs - after)
        rise, fall, below, above = map(_largest, differences)
        discount = float(backup.discounts(model).max())
        return Residuals(rise, fall, below, above, 0.0, discount, float(before.max()))
