"""Interpolated axes and monotone search, against exact weights and an exhaustive optimum."""

import collections
import itertools
import warnings

import numpy as np
from helpers.exact import ExactDiscounted, normalised, rational
from quicktions import Fraction

import jaxmdp as jm

CAPS = (1, 2, 60)
POINTS = {
    "x": np.array([-3, 0, 1e-7, 0.1]),
    "y": np.array([1000.1, 1000.3]),
}
PLANE = jm.Grid(x=jm.Interpolated(POINTS["x"], clip=True), y=jm.Interpolated(POINTS["y"], True))
LINES, N_ACTIONS = jm.Grid(shock=2, level=6), 11


def _scale(rng, dtype):
    return dtype(2.0 ** rng.choice([0, 0, -30, 20])), dtype(rng.choice([0, 0, 2**10, -(2**14)]))


def _solutions(mdp, exact, discount, rng):
    """Check a solve at each cap. Noise as the first vector makes rough Q-values."""
    counts = collections.Counter(models=1)
    for cap in CAPS:
        first = rng.normal(size=mdp.n_states) * rng.choice([0, 1, 1e6])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jm.ConvergenceWarning)
            solution = jm.solve(mdp, jm.Discounted(discount), max_iterations=cap, initial=first)
        assert solution.status != jm.Status.INVALID
        exact.check(solution)
        counts.update(solutions=1, converged=int(solution.converged))
    return counts


def _hats(points, value):
    """The exact weight of each point."""
    points = rational(points)
    value = min(max(Fraction(float(value)), points[0]), points[-1])
    weights, low = np.full(len(points), Fraction(0)), sum(points[1:-1] <= value)
    weights[low + 1] = (value - points[low]) / (points[low + 1] - points[low])
    weights[low] = 1 - weights[low + 1]
    return weights


def _jump(state, action, event, p):
    at = PLANE.index(state), action, event
    return {"x": p["x"][at], "y": p["y"][at]}, p["law"][at], p["paid"][at]


def _move(state, action, p):
    at = PLANE.index(state), action, 0
    return {"x": p["x"][at], "y": p["y"][at]}, p["paid"][at]


def _drift(after, event, p):
    at = PLANE.index(after), 0, event
    return {"x": p["x"][at], "y": p["y"][at]}, p["law"][at], p["paid"][at]


def check_interpolated(rng, dtype, sense, in_steps, tabulate):
    """Successors anywhere, on points, one rounding off them and out of range."""
    shape, params, weights = (PLANE.size, 2, 2), {}, []
    for name, points in POINTS.items():
        points = points.astype(dtype)
        on = rng.choice(points, shape)
        near = np.nextafter(on, rng.choice([-np.inf, np.inf], shape).astype(dtype))
        anywhere = on + (rng.choice(points, shape) - on) * rng.uniform(-0.2, 1, shape) ** 3
        params[name] = np.choose(
            rng.integers(0, 4, shape), [on, np.where(on == 0, on, near), anywhere, anywhere]
        ).astype(dtype)
        weights.append([_hats(points, value) for value in params[name].ravel()])
    split = np.array([np.outer(*both).ravel() for both in zip(*weights, strict=True)])
    split, (scale, offset) = split.reshape(*shape, -1), _scale(rng, dtype)
    law = rng.random(shape) ** rng.choice([1, 12]) + 1e-9
    params["law"] = (law / law.sum(2, keepdims=True)).astype(dtype)
    params["paid"] = ((rng.normal(size=shape) + offset) * scale).astype(dtype)
    law, paid = normalised(params["law"]), rational(params["paid"])
    rows, rewards = (law[..., None] * split).sum(2), (law * paid).sum(2)
    options = {"params": params, "sense": sense, "tabulate": tabulate}
    if in_steps:
        rows, rewards = split[:, :, 0] @ rows[:, 0], paid[..., 0] + split[:, :, 0] @ rewards[:, 0]
        mdp = jm.from_afterstates(PLANE, 2, [jm.Decision(_move), jm.Chance(_drift, 2)], **options)
    else:
        mdp = jm.from_function(PLANE, 2, 2, _jump, **options)
    discount = rng.choice([0.3, 0.9, 0.999])
    exact = ExactDiscounted(Fraction(discount) * rows, rewards, np.ones(shape[:2], bool), sense)
    return _solutions(mdp, exact, discount, rng)


def _choose(state, action, p):
    return {"shock": state.shock, "level": p["to"][action]}, p["paid"][(*state, action)]


def _may(state, action, p):
    return p["may"][(*state, action)]


def _shock(after, event, p):
    return {"shock": event}, p["law"][after.shock, event], p["fee"][after.shock, event]


def check_monotone(rng, dtype, sense, truth, assumed):
    """Whole numbers make the differences increase exactly, with many ties, if `truth`."""
    shape, (scale, offset) = (*LINES.shape, N_ACTIONS), _scale(rng, dtype)
    cross = rng.integers(0 if truth else -4, 4, shape) * (rng.random(shape) < rng.choice([0.2, 1]))
    paid = cross.cumsum(1).cumsum(2)
    paid = paid - paid[:, 3:4] + rng.integers(-2, 3, N_ACTIONS) + rng.integers(-9, 9, (2, 6, 1))
    ends = np.sort(rng.integers(0, N_ACTIONS, (2, *LINES.shape, 1)), 0)
    ends = np.sort(ends, 2) if truth else ends
    may = (ends[0] <= np.arange(N_ACTIONS)) & (np.arange(N_ACTIONS) <= ends[1])
    may |= rng.random() < 0.5
    law, sign = rng.dirichlet([1, 1], 2).astype(dtype), 1 if sense == "max" else -1
    params = {
        "to": rng.integers(0, 6, N_ACTIONS),
        "may": may,
        "law": law,
        "paid": (sign * (paid + offset) * scale).astype(dtype),
        "fee": (-sign * (rng.normal(size=(2, 2)) + offset) * scale * rng.integers(2)).astype(dtype),
    }
    steps = [
        jm.Decision(_choose, monotone="level", assume_monotone=assumed),
        jm.Chance(_shock, 2, carry="level"),
    ]
    options = {"params": params, "admissible": _may, "sense": sense, "tabulate": False}
    mdp = jm.from_afterstates(LINES, N_ACTIONS, steps, **options)
    law, rows = normalised(law), np.full((*shape, *LINES.shape), Fraction(0))
    for shock, action in itertools.product(range(2), range(N_ACTIONS)):
        rows[shock, :, action, :, params["to"][action]] = law[shock]
    rewards = rational(params["paid"]) + (law * rational(params["fee"])).sum(1)[:, None, None]
    discount, pairs = rng.choice([0.3, 0.9, 0.999]), mdp.pair_shape
    kernel = Fraction(discount) * rows.reshape(*pairs, -1)
    exact = ExactDiscounted(kernel, rewards.reshape(pairs), may.reshape(pairs), sense)
    return _solutions(mdp, exact, discount, rng)


def check(seed):
    """Fourteen seeds cover every kind of model in both precisions."""
    rng, dtype, kind = (
        np.random.default_rng(seed),
        (np.float32, np.float64)[seed % 2],
        seed // 2 % 7,
    )
    sense = ("max", "min")[kind % 2 ^ seed % 2]
    if kind < 4:
        return check_interpolated(rng, dtype, sense, kind < 2, kind in (0, 3))
    return check_monotone(rng, dtype, sense, truth=kind < 6, assumed=kind == 4)
