"""Random discounted problems in every model form, checked against exact arithmetic."""

import itertools
import operator
import warnings
from types import SimpleNamespace

import jax
import numpy as np
from scipy import sparse

import jaxmdp as jm
from helpers.exact import (
    ExactDiscounted,
    check_bounds,
    check_loss,
    normalised,
    random_model,
    rational,
)

CAPS = (0, 1, 2, 3, 5, 8, 30, 300)
FORMS = ("dense", "successors", "pairs", "function", "afterstates", "sharded")
SHAPES = {"state": (4, 1, 1), "pair": (4, 3, 1), "transition": (4, 3, 4)}
DISCOUNTS = (0.0, 0.3, 0.9, 0.99, 0.999)


def _step(state, action, event, params):
    return event, params["law"][state, action, event], params["rewards"][state, action]


def _decide(state, action, params):
    return state * params["rewards"].shape[1] + action, params["rewards"][state, action]


def _draw(pair, event, params):
    return event, params["law"].reshape(-1, len(params["law"]))[pair, event], 0


def in_form(form, transitions, rewards, admissible, sense):
    n_states, n_actions = rewards.shape
    barred = np.where(admissible, rewards, np.inf if sense == "min" else -np.inf)
    if form == "dense":
        return jm.from_dense(transitions, rewards, admissible, sense=sense)
    if form == "sharded":
        return jm.shard(in_form("successors", transitions, rewards, admissible, sense))
    if form == "successors":
        successors = np.broadcast_to(np.arange(n_states)[::-1], transitions.shape)
        return jm.from_successors(successors, transitions[..., ::-1], barred, sense=sense)
    if form == "pairs":
        rows = transitions.reshape(-1, n_states)
        listed = np.indices(rows.shape).reshape(2, -1)
        matrix = sparse.coo_array((rows.ravel(), tuple(listed)))
        pairs = np.indices(rewards.shape).reshape(2, -1)
        return jm.from_pairs(*pairs, matrix, barred.ravel(), sense=sense)
    params = {"law": transitions, "rewards": barred}
    options = {"params": params, "sense": sense, "dtype": rewards.dtype}
    if form == "afterstates":
        steps = [jm.Decision(_decide, to=rewards.size), jm.Chance(_draw, n_states)]
        return jm.from_afterstates(n_states, n_actions, steps, **options)
    return jm.from_function(n_states, n_actions, n_states, _step, **options)


def _solve_at_caps(mdp, criterion, solver, caps, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.ConvergenceWarning)
        # Tables would otherwise be solved on the host alone.
        engines = itertools.cycle([None, "xla"][:: 1 if mdp.sense == "max" else -1])
        return [
            jm.solve(mdp, criterion, solver, max_iterations=cap, engine=next(engines), **options)
            for cap in caps
        ]


def check_discounted_seed(seed, dtype, solver=None, form="dense", per=None, caps=CAPS):
    """Check one problem at each cap, and return the solutions. `per` lets the discount vary."""
    rng, sense = np.random.default_rng(seed), ("max", "min")[seed % 2]
    transitions, rewards, admissible = random_model(rng, dtype=dtype)
    axes = (None, "state", "pair", "transition").index(per)
    discount = rng.choice(DISCOUNTS, transitions.shape[:axes])
    kernel = rational(discount).reshape(np.shape(discount) + (1,) * (3 - axes))
    exact = ExactDiscounted(kernel * normalised(transitions), rational(rewards), admissible, sense)
    mdp = in_form(form, transitions, rewards, admissible, sense)
    criterion = jm.Discounted(discount.reshape(mdp.pair_shape) if per == "pair" else discount)
    solutions = _solve_at_caps(mdp, criterion, solver, caps)
    for solution in solutions:
        assert solution.value.dtype == dtype
        exact.check(solution)
    return solutions


@jax.jit
def _solve_traced(transitions, rewards, admissible, discount, caps):
    mdp, criterion = jm.from_dense(transitions, rewards, admissible), jm.Discounted(discount)
    return jax.vmap(lambda cap: jm.solve(mdp, criterion, max_iterations=cap))(caps)


def check_traced_seed(seed, dtype):
    """Check a problem that is built under `jit` and solved under `vmap`."""
    rng = np.random.default_rng(seed)
    (transitions, rewards, admissible), discount = (
        random_model(rng, dtype=dtype),
        rng.choice(DISCOUNTS),
    )
    kernel = rational(discount) * normalised(transitions)
    exact = ExactDiscounted(kernel, rational(rewards), admissible)
    with jax.enable_x64(dtype == np.float64):
        batch = _solve_traced(transitions, rewards, admissible, discount, np.int32(CAPS))
    batch = jax.tree.map(np.asarray, batch)
    solutions = [jax.tree.map(operator.itemgetter(at), batch) for at in range(len(CAPS))]
    for solution in solutions:
        exact.check(solution)
    return solutions


def check_copied_seed(seed, dtype, copies=10_000, reach=None, caps=(1, 2, 3, 4, 6, 300)):
    """Check a model large enough for the default's short cuts, whose optimum is still known.

    Each state of a small model has many copies, and a transition leads to a random copy of its
    successor: any one, or one within `reach`. So every copy has the small model's value. The
    first vector is noise, which keeps the copies' iterates apart.
    """
    rng, sense = np.random.default_rng(seed), ("max", "min")[seed % 2]
    transitions, rewards, _ = random_model(rng, n_actions=8, dtype=dtype)
    transitions = (transitions + 1e-3) / (transitions + 1e-3).sum(-1, keepdims=True)
    discount, admissible = rng.choice(DISCOUNTS), np.ones(rewards.shape, bool)
    kernel = rational(discount) * normalised(transitions)
    exact = ExactDiscounted(kernel, rational(rewards), admissible, sense)
    shape, n = (copies, *transitions.shape), len(rewards)
    targets = rng.integers(0, copies, shape)
    if reach is not None:
        targets = np.arange(copies)[:, None, None, None] + targets % (2 * reach + 1) - reach
    successors = (targets.clip(0, copies - 1) * n + np.arange(n)).reshape(-1, *shape[2:])
    tables = np.tile(transitions, (copies, 1, 1)), np.tile(rewards, (copies, 1))
    mdp = jm.from_successors(successors, *tables, sense=sense)
    noise = rng.normal(size=mdp.n_states) * np.ptp(rewards)
    solutions = _solve_at_caps(mdp, jm.Discounted(discount), None, caps, initial=noise)
    regrets = exact.sign * (exact.value[:, None] - exact.rewards - kernel @ exact.value)
    for solution in solutions:
        lower, upper = solution.lower.reshape(-1, n).max(0), solution.upper.reshape(-1, n).min(0)
        check_bounds(SimpleNamespace(lower=lower, value=lower, upper=upper), exact.value)
        taken = np.unique(np.arange(mdp.n_states) % n * rewards.shape[1] + solution.policy)
        check_loss(solution, regrets.ravel()[taken])
        assert solution.active.reshape(copies, n, -1).all(0)[exact.optimal].all()
    return solutions


def weighted_case(seed, level, dtype):
    """Discounts of 0, near 1 and above 1, with weights under which they contract."""
    rng = np.random.default_rng(seed)
    transitions, rewards, admissible = random_model(rng, dtype=dtype)
    weights = (2.0 ** rng.uniform(-3, 3, 4)).astype(dtype)
    rates = rng.choice([0, 0.3, 0.9, 0.99, 0.999], SHAPES[level])
    if level == "transition":
        discount = rates * weights[:, None, None] / weights
    else:
        growth = (transitions @ weights / weights[:, None])[..., None]
        discount = rates / (growth if level == "pair" else growth.max(1, keepdims=True))
    discount, sense = discount.astype(dtype), ("max", "min")[seed % 2]
    kernel = rational(discount) * normalised(transitions)
    exact = ExactDiscounted(kernel, rational(rewards), admissible, sense)
    mdp = jm.from_dense(transitions, rewards, admissible, sense=sense)
    return mdp, discount.squeeze(), weights, exact
