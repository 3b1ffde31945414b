"""Discounted Markov renewal models in which the action is the time until the next intervention.

With S(t) the chance that no event has happened by time t, and E(t) = exp(-interest t) S(t),

    H(V)(x, d) = integral from 0 to d of E(t) [flow(t) + sum_k hazard_k(t) (cost_k + V(next_k))] dt
                 + E(d) (cost of stopping + V(state at the stop))

One running sum over panels of time gives H at every panel's end.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmdp.backend.arrays import Array
from jaxmdp.errors import ModelError
from jaxmdp.infinite.numerics import first_of, gauss, polish
from jaxmdp.infinite.process import Best, Process, Value, Window

_ORDER = 3
_CERTAIN = 80.0
"""Beyond this cumulative hazard, an event has happened for all that arithmetic can tell."""
_NEGLIGIBLE = 1e-8
"""Where E(horizon) is below this, waiting until the horizon stands for waiting for ever."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class RenewalModel(Process):
    """After each intervention, wait until one of K events happens or a chosen time has passed.

    The action is that time. `cumulative_hazards`, `events`, `stop` and `flow` are JAX functions of
    one state and the time since the wait began. `problems.group_replacement` builds such a model.

    Attributes:
        low: the lower corner of a box that holds all states, as for `ContinuousModel`.
        high: the upper corner.
        assumption: a `Contracting` or a `LocallyContracting`.
        interventions: optional, as for `ContinuousModel`. One is taken before each wait.
        sense: "max" for rewards or "min" for costs.
        interest: the continuous rate of discount.
        cumulative_hazards: gives `[K]`, differentiable in time. Its value at time 0 is subtracted.
        events: gives the rewards (or costs) `[K]` and the K next states, if each event happens
            then.
        stop: gives the reward and the next state if the wait is ended then.
        horizon: the longest wait. If the discounted chance of lasting so long is below 1e-8, it
            stands for no planned stop, and the action is reported as infinite.
        flow: optional, gives the reward per unit of time while waiting.
        panels: the number of intervals for quadrature. They are shortest near time 0.

    Raises:
        ModelError: if the box is empty, or `interest`, `horizon` or `panels` is not positive.
        TypeError: if `assumption` is of neither kind.
    """

    interest: float
    cumulative_hazards: Callable[[Array, Array], Array]
    events: Callable[[Array, Array], tuple[Array, Array]]
    stop: Callable[[Array, Array], tuple[Array, Array]]
    horizon: float
    flow: Callable[[Array, Array], Array] | None = None
    panels: int = 64
    smooth: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (0 < self.interest < np.inf and 0 < self.horizon < np.inf and self.panels >= 1):
            raise ModelError(
                f"interest is {self.interest}, horizon {self.horizon} and panels {self.panels}; "
                "all must be positive and finite"
            )

    @property
    def scanned(self) -> np.ndarray:
        """The waits that are tried in every state: the ends of the panels."""
        return self.horizon * np.linspace(0, 1, self.panels + 1) ** 2

    def _further_arguments(self) -> dict[str, tuple[Any, ...]]:
        return dict.fromkeys(("cumulative_hazards", "events", "stop", "flow"), (np.float64(0),))

    def _hazards(self, state: Array, time: Array) -> Array:
        shaped = state.reshape(self.state_shape)
        now, first = (self.cumulative_hazards(shaped, t) for t in (time, jnp.zeros_like(time)))
        return jnp.minimum(jnp.asarray(now - first, float).reshape(-1), _CERTAIN)

    def _lasting(self, state: Array, time: Array) -> Array:
        return jnp.exp(-self.interest * time - self._hazards(state, time).sum())

    def _panel(self, value: Value, state: Array, start: Array, end: Array) -> Array:
        """The integral over one panel.

        The chance of an event in it is exact, and Gauss's rule only shares that out. So the
        expected discount never exceeds 1, however steep or singular the hazards are.
        """
        shaped = state.reshape(self.state_shape)
        ends = jax.vmap(lambda time: self._hazards(state, time))(jnp.stack([start, end]))
        before, after = ends.sum(1)

        def at(time: Array) -> tuple[Array, Array, Array]:
            hazards, rates = jax.jvp(lambda t: self._hazards(state, t), (time,), (1 + 0 * time,))
            costs, successors = self.events(shaped, time)
            successors = self._states(successors, len(rates), "events")
            outcomes = self._costs(costs) + jax.vmap(value)(successors)
            density = jnp.exp(before - hazards.sum()) * jnp.clip(jnp.nan_to_num(rates), 0, 1e30)
            # Where every node misses a jump in the hazards, the event that jumps takes the chance.
            density += 1e-30 * (ends[1] - ends[0])
            discount = jnp.exp(-self.interest * time)
            flow = 0.0 if self.flow is None else self._costs(self.flow(shaped, time))
            flowing = discount * jnp.exp(-hazards.sum()) * flow
            return density.sum(), discount * (density * outcomes).sum(), flowing

        times, weights = gauss(start, end, _ORDER)
        mass, paid, flowed = ((weights * part).sum() for part in jax.vmap(at)(times))
        chance = jnp.exp(-before) * -jnp.expm1(before - after)
        paid = chance * paid / jnp.where(mass > 0, mass, 1) + flowed
        return jnp.where(after >= before - 1e-9, paid, jnp.nan)

    def _stopping(self, value: Value, state: Array, time: Array) -> Array:
        cost, successor = self.stop(state.reshape(self.state_shape), time)
        outcome = self._costs(cost) + value(self._states(successor, 1, "stop")[0])
        return jnp.where(outcome == jnp.inf, outcome, self._lasting(state, time) * outcome)

    def _integrals(self, value: Value, state: Array, count: Array | None = None) -> Array:
        """The integral up to each scanned wait. Only the first `count` panels need be right."""
        times = jnp.asarray(self.scanned)
        panels = first_of(
            lambda at: self._panel(value, state, times[at], times[at + 1]), self.panels, count
        )
        return jnp.concatenate([jnp.zeros(1, panels.dtype), jnp.cumsum(panels)])

    def _until(self, value: Value, state: Array, integrals: Array, wait: Array) -> Array:
        panel = jnp.minimum((self.panels * jnp.sqrt(wait / self.horizon)).astype(int), self.panels)
        start = jnp.minimum(jnp.asarray(self.scanned)[panel], wait)
        rest = self._panel(value, state, start, wait)
        return integrals[panel] + rest + self._stopping(value, state, wait)

    def scan(self, value: Value, state: Array) -> Array:
        stops = jax.vmap(lambda time: self._stopping(value, state, time))(jnp.asarray(self.scanned))
        return self._integrals(value, state) + stops

    def cost(self, value: Value, state: Array, action: Array) -> Array:
        wait = jnp.minimum(action, self.horizon)
        return self._until(value, state, self._integrals(value, state), wait)

    def best(self, value: Value, state: Array, window: Window) -> Best:
        integrals, places = self._integrals(value, state, window.end), self._places(window)
        times = jnp.asarray(self.scanned)[places]
        stops = first_of(
            lambda at: self._stopping(value, state, times[at]), len(times), window.count
        )
        costs = integrals[places] + stops
        until = functools.partial(self._until, value, state, integrals)
        least, wait = polish(until, times, costs, window.steps)
        longest = jnp.where(places == self.panels, costs, jnp.inf).min()
        endless = self._lasting(state, jnp.asarray(self.horizon, float)) < _NEGLIGIBLE
        endless &= longest <= least + 64 * jnp.finfo(least.dtype).eps * jnp.abs(least)
        # Two waits differ only if no event comes before the shorter one ends.
        lasting = first_of(lambda at: self._lasting(state, times[at]), len(times), window.count)
        exposed = jnp.maximum(jnp.where(lasting < jnp.inf, lasting, 0), lasting[costs.argmin()])
        return self._found(least, jnp.where(endless, jnp.inf, wait), costs, window, exposed)

    @functools.cached_property
    def finer(self) -> Self:
        return dataclasses.replace(self, panels=2 * self.panels)
