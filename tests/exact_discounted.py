"""Random discounted problems in every model form, checked against exact arithmetic."""

import warnings

import numpy as np
from exact import ExactDiscounted, normalised, random_model, rational
from scipy import sparse

import jaxmdp as jm

CAPS = (0, 1, 2, 3, 5, 8, 30, 300)
FORMS = ("dense", "successors", "pairs", "function")
DISCOUNTS = (0.0, 0.3, 0.9, 0.99, 0.999)


def _step(state, action, event, params):
    return event, params["law"][state, action, event], params["rewards"][state, action]


def in_form(form, transitions, rewards, admissible, sense):
    n_states, n_actions = rewards.shape
    barred = np.where(admissible, rewards, np.inf if sense == "min" else -np.inf)
    if form == "dense":
        return jm.from_dense(transitions, rewards, admissible, sense=sense)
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
    return jm.from_function(n_states, n_actions, n_states, _step, **options)


def check_discounted_seed(seed, dtype, solver=None, form="dense", per_pair=False, caps=CAPS):
    """Check one problem at each cap, and return the solutions."""
    rng, sense = np.random.default_rng(seed), ("max", "min")[seed % 2]
    transitions, rewards, admissible = random_model(rng, dtype=dtype)
    discount = rng.choice(DISCOUNTS, rewards.shape if per_pair else ())
    kernel = rational(discount)[..., None] * normalised(transitions)
    exact = ExactDiscounted(kernel, rational(rewards), admissible, sense)
    mdp = in_form(form, transitions, rewards, admissible, sense)
    criterion = jm.Discounted(discount.reshape(mdp.pair_shape) if per_pair else discount)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.ConvergenceWarning)
        solutions = [jm.solve(mdp, criterion, solver, max_iterations=cap) for cap in caps]
    for solution in solutions:
        assert solution.value.dtype == dtype
        exact.check(solution)
    return solutions
