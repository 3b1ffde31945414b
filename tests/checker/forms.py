"""The forms in which a problem can be given. Each builds a model and replaces its numbers."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

import jaxmdp as jm


class Form(NamedTuple):
    """`build(problem)`, and `renumber(model, probabilities, rewards)`, which may be traced."""

    build: Callable
    renumber: Callable
    listed: bool = True
    """Whether its transitions can be listed, as the graph analysis needs."""
    rebuilds: bool = True
    """Whether building it anew compiles nothing."""


def _options(problem):
    stops = bool(problem.pattern.stops.any())
    return {"sense": problem.sense, "substochastic": stops, "dtype": problem.rewards.dtype}


def _table(problem):
    pattern, numbers = problem.pattern, problem[1:3]
    return jm.from_successors(pattern.successors, *numbers, pattern.admissible, **_options(problem))


def _pairs(problem):
    """Every pair in a sparse matrix. An inadmissible one has infinite rewards."""
    successors, admissible = problem.pattern.successors, problem.pattern.admissible
    rows = np.arange(admissible.size).repeat(successors.shape[2])
    entries = (problem.probabilities.ravel(), (rows, successors.ravel()))
    matrix = sparse.coo_array(entries, (admissible.size, len(admissible)))
    rewards = np.where(admissible[..., None], problem.rewards, -problem.sign * np.inf)
    pairs = np.indices(admissible.shape).reshape(2, -1)
    return jm.from_pairs(*pairs, matrix, rewards.ravel(), **_options(problem))


def _replace(model, probabilities, rewards):
    shape = model.transition_shape
    return model.replace(probabilities=probabilities.reshape(shape), rewards=rewards.reshape(shape))


def _params(problem):
    pattern = problem.pattern
    numbers = {"law": problem.probabilities, "paid": problem.rewards}
    return {"to": pattern.successors.astype(np.int32), "may": pattern.admissible, **numbers}


def _step(state, action, event, p):
    return tuple(p[name][state, action, event] for name in ("to", "law", "paid"))


def _may(state, action, p):
    return p["may"][state, action]


def _function(problem, tabulate=None):
    options = _options(problem) | {"params": _params(problem), "tabulate": tabulate}
    return jm.from_function(*problem.rewards.shape, _step, admissible=_may, **options)


def _afterstates(problem):
    n_states, n_actions, width = problem.rewards.shape
    steps = [
        jm.Decision(lambda s, a, p: (s * n_actions + a, 0), to=n_states * n_actions),
        jm.Chance(lambda pair, e, p: _step(pair // n_actions, pair % n_actions, e, p), width),
    ]
    options = _options(problem) | {"params": _params(problem)}
    return jm.from_afterstates(n_states, n_actions, steps, admissible=_may, **options)


def _with_params(model, probabilities, rewards):
    return model.replace(params=model.params | {"law": probabilities, "paid": rewards})


def _sharded(form):
    def renumber(model, *numbers):
        return jm.shard(form.renumber(model.origin.model, *numbers))

    return Form(lambda problem: jm.shard(form.build(problem)), renumber, False, form.rebuilds)


FORMS = {
    "table": Form(_table, _replace),
    "pairs": Form(_pairs, _replace),
    "function": Form(_function, _with_params, rebuilds=False),
    "unstored function": Form(partial(_function, tabulate=False), _with_params, False),
    "afterstates": Form(_afterstates, _with_params, rebuilds=False),
}
FORMS |= {f"sharded {name}": _sharded(FORMS[name]) for name in ("table", "function")}
