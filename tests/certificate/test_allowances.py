"""No allowance for rounding can be removed unnoticed.

Most allowances cover errors that random models never reach, and some hide behind the slack of
others. So there are two kinds of case. In the first a model errs by all that it declares, and the
bounds must still hold. In the second the unit roundoff is magnified until each allowance shows in
some result, and those results are pinned. Renew them with `python -m pytest --renew-widths`.
"""

import ast
import dataclasses
import functools
import importlib
import inspect
import json
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.assertions import encloses

import jaxmdp as jm
from jaxmdp.backend import rounding, signs
from jaxmdp.backend.arrays import as_array
from jaxmdp.backend.engine import host_engine
from jaxmdp.criteria.average import elimination
from jaxmdp.criteria.contest import Contest
from jaxmdp.criteria.total.loops import Residuals
from jaxmdp.driver.runner import Driver
from jaxmdp.models.mixed import mix
from jaxmdp.models.robust import nature, tilting

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

PACKAGE, PINNED = Path(jm.__file__).parent, Path(__file__).with_name("widths.json")
UNIT, UNDERFLOW, ERROR = 2.0**-10, 1e-5, 1e-4
LAST = np.array([False, False, True])
CRITERIA = {
    "myopic": jm.Discounted(0.0),
    "discounted": jm.Discounted(0.5),
    "weighted": jm.Discounted([0.5, 0.25, 0.5], weights=[1, 1.25, 1]),
    "soft": jm.Discounted(0.5, temperature=0.5),
    "one step": jm.FiniteHorizon(1),
    "horizon": jm.FiniteHorizon(3, 1.0, [1.0, -2, 3]),
    "average": jm.Average(),
    "total": jm.Total(LAST),
}
ROWS = np.array([[[2, 1, 1], [1, 2, 1]], [[1, 1, 2], [1, 2, 1]], [[2, 1, 1], [1, 1, 2]]]) / 4
REWARDS = np.array([[1.0, 2], [5, 3], [1, 0.5]])


@pytest.mark.parametrize("engine", ["host", "xla"])
@pytest.mark.parametrize("name", CRITERIA)
def test_a_model_may_err_by_all_that_it_declares(name, engine):
    exact = jm.from_dense(ROWS, REWARDS)
    truth, count = jm.solve(exact, CRITERIA[name], tol=1e-11).value, 1.1 * ERROR * 2.0**53
    for error in (ERROR, -ERROR):
        tilt = ROWS * (1 + error / 2 * np.array([1, 1, -1]))
        wrong = {
            "expectation": (jm.from_dense(tilt, REWARDS, normalize=True), count),
            "reward": (jm.from_dense(ROWS, REWARDS * (1 + error)), count),
            "reward_error": (jm.from_dense(ROWS, REWARDS + error), ERROR),
        }
        for field, (mdp, size) in wrong.items():
            declared = mdp.errors._replace(**{field: np.float64(size)})
            mdp = dataclasses.replace(mdp, errors=declared)
            solution = jm.solve(mdp, CRITERIA[name], engine=engine, max_iterations=300)
            assert encloses(solution, truth, atol=1e-11), field
            assert (solution.upper - solution.lower).max() < 0.5


def test_the_discounted_bounds_are_those_of_the_manual(monkeypatch):
    magnify(monkeypatch)
    mdp, vector, b = jm.from_dense(ROWS, REWARDS), np.array([-2.0, 2, 0.5]), 0.5
    expectation, reward, _ = map(float, mdp.accuracy)

    def gamma(n):
        return (n + 1) * UNIT / (1 - (n + 1) * UNIT)

    backed = (REWARDS + b * ROWS @ vector).max(1)
    rates, size = b * (1 + np.array([-1, 1]) * gamma(1)), np.abs(vector).max()
    error = gamma(reward + 1) * abs(backed) + gamma(expectation + reward + 3) * rates[1] * size
    error += UNDERFLOW * (expectation + 1) * (1 + size)
    margin, phi = error + gamma(3) * abs(backed - vector), rates / (1 - rates)
    ends = (
        (phi * (backed - vector - margin).min()).min(),
        (phi * (backed - vector + margin).max()).max(),
    )
    slack = error + gamma(2) * abs(backed) + gamma(15) * np.abs(ends).max()
    solution = jm.solve(mdp, jm.Discounted(b), initial=vector, max_iterations=1)
    np.testing.assert_allclose(solution.lower, backed + ends[0] - slack, rtol=1e-13)
    np.testing.assert_allclose(solution.upper, backed + ends[1] + slack, rtol=1e-13)


REMOVED = {
    "allowance": lambda roundings, dtype: 0 * as_array(roundings, dtype),
    "underflow": lambda dtype: 0.0,
    "flushed": lambda accuracy, size: 0 * size,
    "up": lambda value, roundings=0: value,
    "down": lambda value, roundings=0: value,
    "distance": lambda upper, lower: np.where(upper == lower, 0, upper - lower),
}
"""The functions of the rounding module, each as it would be if it allowed for nothing."""
NO_BOUND_RESTS_ON = {"_error", "_expand", "_lifetime", "is_near", "relative_sizes", "share_digits"}
"""Functions that use the rounding module only to propose, or to judge numbers without bounds."""


def sites():
    """Each call of one of those functions in the core: its module, name, line and column."""
    folders = ("backend", "models", "criteria", "driver", "analysis")
    for path in sorted(path for folder in folders for path in (PACKAGE / folder).rglob("*.py")):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        tree = ast.parse(path.read_text())
        kept = [n for n in ast.walk(tree) if getattr(n, "name", "") in NO_BOUND_RESTS_ON]
        exempt = {id(node) for function in kept for node in ast.walk(function)}
        for node in ast.walk(tree):
            name = getattr(getattr(node, "func", None), "id", None)
            if name in REMOVED and id(node) not in exempt:
                yield module, name, node.lineno, node.col_offset


SITES = list(sites())


def magnify(monkeypatch, without=None):
    """Make the roundoff and the underflow large, and perhaps one site allow for nothing."""
    monkeypatch.setattr(rounding, "unit_roundoff", lambda dtype: UNIT)
    for module in {site[0] for site in SITES if site[1] == "underflow"}:
        monkeypatch.setattr(importlib.import_module(module), "underflow", lambda dtype: UNDERFLOW)
    if without is not None:
        module, name = importlib.import_module(without[0]), without[1]
        usual = getattr(module, name)

        def call(*arguments):
            place = inspect.getframeinfo(inspect.currentframe().f_back, 0).positions
            here = (place.lineno, place.col_offset) == without[2:]
            return (REMOVED[name] if here else usual)(*arguments)

        monkeypatch.setattr(module, name, call)


GRADED = -np.geomspace(1e-3, 8, 6000)
"""Rewards of rival actions, so finely graded that their number shows where a threshold lies."""


def with_rivals(rows, rewards, **options):
    """State 0 also has copies of its first action, which pay less."""
    rows = np.concatenate([rows, np.repeat(rows[:, :1], len(GRADED), 1)], 1)
    rivals = np.where(np.arange(len(rows))[:, None] == 0, rewards[0, 0] + GRADED, -np.inf)
    return jm.from_dense(rows, np.hstack([rewards, rivals]), **options)


@functools.cache
def forks():
    """State 0 chooses among lotteries over two absorbing states."""
    rows = np.tile(np.eye(3)[:, None], (1, len(GRADED), 1))
    rows[0] = np.stack([0 * GRADED, -GRADED / 8, 1 + GRADED / 8], 1)
    rewards = np.where(np.arange(len(GRADED)) == 0, [[0], [1.0], [5]], [[0], [-np.inf], [-np.inf]])
    return jm.from_dense(rows, rewards)


def two_ways(n_states):
    """Two ways to a cycle have one gain, and the dearer has the greater bias. State 3 absorbs."""
    successors = np.array([[1, 2], [2, 2], [1, 1], [3, 3]])[:n_states, :, None]
    rewards = np.array([[1.0, 0], [0, 0], [3, 3], [1, 1]])[:n_states]
    return jm.from_successors(successors, np.ones(successors.shape), rewards)


def judged(solve):
    """The widths on which the statuses of a solve's stages are decided."""
    widths, decide = [], Driver.decide
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Driver, "decide", lambda *a: widths.extend(a[1].width) or decide(*a))
        solve()
    return widths


def coupling(mdp):
    """The constant of the permanent test under `Average`."""
    equations, iterate = [], Driver.iterate
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Driver, "iterate", lambda *a, **k: equations.append(a[1]) or iterate(*a, **k))
        jm.solve(mdp, jm.Average(), max_iterations=1)
    return equations[0].coupling


def hitting(mdp):
    """The same constant, from a vector of steps."""
    with jax.enable_x64(True), host_engine():
        return elimination._bound(mdp, np.array([0.0, 2, 3]), np.array([0.0, 2.5, 3.25]))


def results():
    """Numbers in which every allowance shows, each as a function so that a test can stop early."""

    def of(mdp, criterion, *solver, **options):
        found = jm.solve(mdp, criterion, *solver, engine="host", **options)
        return [*found.lower, *found.upper, found.policy_loss, found.active.sum(), found.status]

    mdp, plain = jm.from_dense(ROWS, REWARDS), jm.ValueIteration()
    once = {"initial": [-2.0, 2, 0.5], "max_iterations": 1}
    for name in ("discounted", "weighted", "soft", "average"):
        yield name, lambda name=name: of(mdp, CRITERIA[name], **once)
    yield "horizon", lambda: of(mdp, CRITERIA["horizon"])
    rivals = with_rivals(ROWS, REWARDS)
    yield "average with rivals", lambda: of(rivals, jm.Average(), plain, max_iterations=4)
    yield (
        "total with rivals",
        lambda: of(with_rivals(ROWS[:, ::-1], REWARDS[:, ::-1]), CRITERIA["total"]),
    )
    yield "coupling", lambda: [coupling(mdp)]
    yield "hitting", lambda: [hitting(mdp)]
    yield "total by the driver", lambda: of(mdp, CRITERIA["total"], plain, tol=4.0)
    yield "total in order", lambda: of(mdp, CRITERIA["total"], tol=1.0)
    yield (
        "first step of total",
        lambda: of(mdp, jm.Reach(LAST, LAST[::-1]), plain, max_iterations=0),
    )
    yield "several gains", lambda: of(forks(), jm.Average(), plain, tol=4.0)
    yield "gains by state", lambda: judged(lambda: of(forks(), jm.Average(), plain, rtol=0.8))
    for n in (3, 4):
        yield f"bias of {n}", lambda n=n: of(two_ways(n), jm.BiasOptimal(), plain, tol=100.0)
    yield (
        "tolerance",
        lambda: [jm.solve(mdp, CRITERIA["discounted"], tol=tol, **once).status for tol in WIDTHS],
    )
    yield (
        "evaluate",
        lambda: [jm.evaluate(mdp, CRITERIA["discounted"], [0, 0, 0], **once).policy_loss],
    )
    bets = ROWS * 0 + [3, -2, 1]
    for dtype in (np.float32, np.float64):
        yield (
            f"table in {dtype.__name__}",
            lambda dtype=dtype: jm.from_dense(ROWS, bets, dtype=dtype).accuracy,
        )
    yield "generated", lambda: generated().accuracy
    pairs = mdp.pairs()
    yield "loops", lambda: Residuals(pairs.matrix(), pairs, mdp.accuracy)(np.array([1.0, 2, 3]))[1]
    yield (
        "cancelling",
        lambda: [cancels([2.0**120, 2.0**64, -(2.0**120), 1, -1]), cancels([1e-30, -1e-30])],
    )
    tiny = UNDERFLOW / 2
    small = [
        jm.Discounted(0.5, temperature=tiny),
        jm.Discounted(0.5, weights=[tiny] * 3),
        jm.Average(tiny),
    ]
    yield "too small", lambda: [refused(mdp, criterion) for criterion in small]
    yield "arrival", lambda: judged(lambda: of(mdp, jm.Reach(LAST, within=2)))
    yield "shortfall", lambda: falling_short(mdp)
    for name, result in robust_results():
        yield name, functools.partial(on_the_host, result)
    yield "robust accuracy", lambda: uncertain().accuracy
    yield "contest", lambda: eagerly(contest)
    yield "faint row", lambda: [refuses_faint_rows()]
    for name, result in compiled_results(mdp):
        yield name, functools.partial(eagerly, result)


def falling_short(mdp):
    with mock.patch.object(type(mdp), "shortfall", 2):
        return jm.solve(mdp, CRITERIA["horizon"], engine="host").upper


def uncertain():
    return jm.robust.intervals(jm.from_dense(ROWS, ROWS + 1), ROWS - 0.1, ROWS + 0.1)


def contest():
    """The error of the scores of an equation that is no more than its model."""
    model, vector = uncertain(), np.array([1.0, 2, 3])
    equation = SimpleNamespace(model=model, _expect=lambda *vectors: (x[:, None] for x in vectors))
    return np.ravel(Contest._scores(equation, vector, np.ones((3, 2), bool))[1])


def refuses_faint_rows():
    rows = np.tile([1 - UNDERFLOW / 2, UNDERFLOW / 2], (2, 1, 1))
    try:
        jm.robust.kl(jm.from_dense(rows, np.ones((2, 1))), 0.1)
    except jm.ModelError:
        return True
    return False


def on_the_host(result):
    with host_engine():
        return np.ravel(result())


def robust_results():
    """Nature's sets, with sizes so finely graded that a count shows where a threshold lies."""
    sizes, none, outcomes = np.linspace(0, 1, 4001), np.zeros(()), np.array([[0.0], [1]])
    room = np.full((2, len(sizes)), 0.4)
    filling = nature.Filling(room > 0, None, room, sizes, None, none)
    yield "avoidable cells", lambda: filling.avoidable().sum()

    def ball(chance, radius):
        radius = np.atleast_1d(radius)
        return tilting.Divergence.of(
            np.repeat([[chance], [1 - chance]], len(radius), 1), radius, none
        )

    def sharp():
        with mock.patch.object(tilting, "steep", lambda size, where: 1.0 * where):
            return ball(0.5, np.geomspace(1e-3, 1e5, 50)).respond(outcomes)[1].sum()

    yield "avoidable in a ball", lambda: ball(0.5, sizes).avoidable().sum()
    yield "least span", lambda: ball(0.5, 0.1)._scaled(0 * outcomes)[2]
    yield "search in a ball", lambda: np.nan_to_num(ball(0.5, 0.6)._search(outcomes).high, posinf=0)
    yield (
        "flat outcomes",
        lambda: np.nan_to_num(ball(0.5, 0.1).respond(UNDERFLOW / 2 * outcomes)[0]),
    )
    yield "sharp radius", sharp
    yield "faint cell", lambda: np.isnan(ball(UNDERFLOW / 2, 0.1)._unscaled(none, none, none))


def eagerly(result):
    with jax.disable_jit(), jax.enable_x64(True):
        return result()


def compiled_results(mdp):
    """Those that only XLA computes. They must not come from a cache."""
    barred, timed = jm.FiniteHorizon(2, 1.0, [1.0, 2, 3, -np.inf]), jm.Average(REWARDS + 1)
    mixed, once = jm.Randomized(np.full((3, 2), 0.5)), {"max_iterations": 1}
    yield "barred ending", lambda: jm.solve(two_ways(4), barred).upper[:3]
    yield (
        "mean durations",
        lambda: jm.evaluate(mdp, timed, mixed, jm.ValueIteration(), **once).upper,
    )
    yield "mixture", lambda: mix(jm.from_dense(ROWS, REWARDS - 1.5), np.full((3, 2), 0.5)).accuracy
    yield "faint mixture", lambda: mix(mdp, np.tile([1, 5e-308], (3, 1))).accuracy

    def visits(model, criterion):
        return [jm.occupancy(model, criterion, mixed, 0).error]

    unstored = jm.from_function(
        3, 2, 3, lambda s, a, e, _: (e, jnp.asarray(ROWS)[s, a, e], 1.0), tabulate=False
    )
    for name in ("discounted", "horizon", "total"):
        yield f"visits, {name}", lambda name=name: visits(mdp, CRITERIA[name])
    yield (
        "visits, two classes",
        lambda: [jm.occupancy(forks(), jm.Average(), [3000, 0, 0], 0).error],
    )
    yield "visits, timed", lambda: visits(mdp, timed)
    yield "visits, unstored", lambda: visits(unstored, CRITERIA["discounted"])


WIDTHS = np.geomspace(4.2, 4.4, 24)


@functools.cache
def generated():
    return jm.from_function(1, 1, 2, lambda s, a, e, _: (s, 0.5, 3.0 * e - 1))


def cancels(values):
    rows = signs.Rows(np.sum, np.min, lambda x: x, len(values))
    return signs.cancels_exactly(np.ones(len(values)), np.array(values), rows)


def refused(mdp, criterion):
    try:
        with jax.disable_jit():
            jm.solve(mdp, criterion, max_iterations=1)
    except jm.ModelError:
        return True
    return False


def changed(pinned):
    """The names of the results that are not as pinned."""
    for name, result in results():
        if not np.allclose(np.array(result(), float), pinned[name], rtol=1e-10, atol=0):
            yield name


def test_the_magnified_results_are_as_pinned(monkeypatch, request):
    magnify(monkeypatch)
    if request.config.getoption("--renew-widths"):
        lines = [
            f'"{name}": {json.dumps(list(map(float, result())))}' for name, result in results()
        ]
        PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    assert list(changed(json.loads(PINNED.read_text()))) == []


@pytest.mark.thorough
@pytest.mark.parametrize("site", SITES, ids=lambda site: "{0}:{2}:{3} {1}".format(*site))
def test_removing_an_allowance_changes_a_pinned_result(site, monkeypatch):
    magnify(monkeypatch, without=site)
    assert any(changed(json.loads(PINNED.read_text())))
