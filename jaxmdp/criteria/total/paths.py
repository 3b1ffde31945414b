"""The shortest-path stage: solve a quotient, and carry its answer back to the model's states."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmdp.backend import platforms
from jaxmdp.backend.arrays import Array, as_array, gather, has_tracer, namespace, present
from jaxmdp.backend.rounding import Accuracy, distance
from jaxmdp.criteria.base import Evidence, Runner
from jaxmdp.criteria.solution import History, Solution, Status
from jaxmdp.criteria.total.proposals import certified
from jaxmdp.criteria.total.quotient import STAY, Problem, Quotient, collapse, for_table
from jaxmdp.criteria.total.transient import Transient
from jaxmdp.graph.components import EndComponents, self_loops, steer
from jaxmdp.graph.pairs import Pairs
from jaxmdp.graph.search import Graph
from jaxmdp.models.table.model import Table


class Paths(NamedTuple):
    """An answer in terms of a model's lists. It says nothing of the states that are not live."""

    value: Array
    lower: Array
    upper: Array
    loss: Array
    chosen: Array
    """`[S]`: the policy's pair. In a component that it leaves, it heads for the exit."""
    stays: Array
    """`[S]`: whether the policy stays in the state's component for ever."""
    active: Array
    """`[L]`: the usable pairs that are not proven suboptimal."""
    status: Array
    iterations: Array | int
    solver: str
    history: History | None


def shortest_paths(
    pairs: Pairs,
    accuracy: Accuracy,
    run: Runner,
    components: EndComponents,
    stay: Array | None,
    **changes: Any,
) -> Paths:
    """The best sum of rewards, when `components` are free and staying in them scores `stay`."""
    everything = np.ones(pairs.n_states, bool), np.ones(len(pairs.states), bool)
    problem = Problem(pairs, *everything, components, stay)
    return solve_problem(problem, Graph.of(pairs), accuracy, run, **changes)


def solve_problem(
    problem: Problem,
    graph: Graph,
    accuracy: Accuracy,
    run: Runner,
    valid: Array | bool = True,
    contest: Callable[[Problem, Quotient, Transient], Transient] | None = None,
    **changes: Any,
) -> Paths:
    """Solve a problem with at least one live state. `initial` is for the model's states.

    If traced numbers are not `valid`, the run ends at once. For a model that is not linear the
    lists are only a graph, and `contest` gives the equation.
    """
    options = dataclasses.replace(run.options, **changes)
    accuracy = Accuracy(*map(as_array, accuracy))
    quotient = collapse(problem, None if problem.free is None else self_loops(graph))
    initial = _initial(problem, quotient, options.initial)
    solution = None
    if contest is None and not run.traced and platforms.on_cpu() and _leaves_method_open(options):
        options = dataclasses.replace(options, initial=initial)
        proposal = run.methods.shortest_paths(quotient.pairs, accuracy, options, problem.loops)
        initial = proposal.value.astype(quotient.pairs.rewards.dtype)
        if proposal.status != Status.RUNNING:
            solution = certified(quotient.pairs, accuracy, proposal, run.given(**changes))
    if solution is None:
        quotient = for_table(quotient)
        if initial is not None:
            missing = quotient.pairs.n_states - len(initial)
            initial = namespace(initial).pad(initial, (0, missing))
        equation = _equation(quotient.pairs, accuracy, options, valid)
        equation = equation if contest is None else contest(problem, quotient, equation)
        solution = run(equation, **changes | {"initial": initial})
    return _lifted(problem, graph, quotient, solution)


def _leaves_method_open(options: Any) -> bool:
    """Whether nothing was asked for that only the driver can give."""
    asked = options.solver is not None or options.checkpoint is not None or options.engine == "xla"
    return not asked and options.max_iterations != 0


def _initial(problem: Problem, quotient: Quotient, initial: Array | None) -> Array | None:
    """The caller's first vector at one state of each node."""
    if initial is None:
        return None
    xp, states = namespace(initial, quotient.nodes), np.flatnonzero(problem.live)
    values = gather(xp.where(xp.isfinite(initial), initial, 0), states)
    first, nodes = xp.zeros(quotient.pairs.n_states, values.dtype), gather(quotient.nodes, states)
    if xp is not np:
        return first.at[nodes].set(values)
    first[nodes] = values
    return first


def _equation(lists: Pairs, accuracy: Accuracy, options: Any, valid: Array | bool) -> Transient:
    table = Table.from_lists(lists, accuracy, stochastic=False)
    xp, dtype = namespace(lists.rewards, lists.probabilities), table.dtype
    # A reward that comes with a chance p of ending is collected 1 / p times at most.
    ending = 1 - Graph.of(lists).sums(lists.probabilities)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        repeated = xp.where(lists.rewards > 0, lists.rewards / xp.maximum(ending, 0), 0)
        ceiling = as_array(2 * repeated.max(), dtype)
    return Transient(table, options.tolerances(dtype)[0], ceiling, as_array(valid & lists.valid))


def _lifted(problem: Problem, graph: Graph, quotient: Quotient, solution: Solution) -> Paths:
    nodes, origins, inside = quotient.nodes, quotient.origins, problem.components.inside
    xp = namespace(solution.policy, nodes)
    chosen = gather(origins.astype(np.int32), gather(solution.policy, nodes))
    stays = problem.live & (chosen == STAY)
    if problem.components.count:
        # In a component only the state that owns the chosen exit can take it.
        owners = gather(graph.states, xp.maximum(chosen, 0))
        elsewhere = owners != np.arange(graph.n_states, dtype=np.int32)
        chosen = xp.where(stays, graph.first(inside), xp.where(elsewhere, -1, chosen))
        chosen = steer(graph, inside, xp.where(problem.live, chosen, 0))
    real = np.flatnonzero(origins != STAY)
    alive, active = gather(present(solution.active), real), xp.asarray(inside)
    if has_tracer(alive, active):
        active = namespace(alive, active).asarray(active).at[origins[real]].max(alive)
    else:
        active = inside.copy()
        active[origins[real][alive]] = True
    parts = (solution.value, solution.lower, solution.upper)
    value, lower, upper = (gather(part, nodes) for part in parts)
    course = (solution.status, solution.iterations, solution.solver, solution.history)
    return Paths(value, lower, upper, solution.policy_loss, chosen, stays, active, *course)


def within(
    paths: Paths, live: np.ndarray, least: Array | int, most: Array | int, run: Runner
) -> Paths:
    """Use the knowledge that every policy's value in the live states lies in [least, most]."""
    xp = namespace(paths.lower, least, most)
    lower, upper = xp.maximum(paths.lower, least), xp.minimum(paths.upper, most)
    widths = xp.where(
        live, xp.minimum(distance(upper, xp.asarray(least, upper.dtype)), paths.loss), 0
    )
    invalid = paths.status == int(Status.INVALID)
    old, new = paths[:4], (xp.clip(paths.value, lower, upper), lower, upper, widths.max())
    value, lower, upper, loss = (xp.where(invalid, *both) for both in zip(old, new, strict=True))
    # The narrower bounds may meet the tolerance itself. They are at no floor of their own.
    found = Evidence(lower, upper, widths, xp.zeros_like(widths))
    met = ~invalid & (run.decide(found, np.int32(Status.RUNNING)) == int(Status.CONVERGED))
    status = xp.where(met, np.int32(Status.CONVERGED), paths.status)
    return paths._replace(value=value, lower=lower, upper=upper, loss=loss, status=status)
