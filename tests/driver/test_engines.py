"""Which engine runs, and that both give the answers of SciPy's direct solver."""

import jax
import numpy as np
import pytest
from helpers import tables
from helpers.assertions import assert_encloses

import jaxmdp as jm
from jaxmdp.models.table.host import HostTable
from jaxmdp.solvers import costs

FORMS = [tables.regular, tables.wide, tables.ragged, tables.shared, tables.corridor]
SOLVERS = [None, jm.ValueIteration(), jm.ModifiedPolicyIteration(), jm.PolicyIteration()]


@pytest.fixture
def compilations():
    """Grows by one with each program that XLA compiles."""
    seen = []

    def listen(event, duration, **_):
        if "backend_compile" in event:
            seen.append(event)

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)
@pytest.mark.parametrize("form", FORMS)
def test_the_host_solves_every_layout_without_compiling(form, solver, compilations):
    data = form()
    solution = jm.solve(data.model(), jm.Discounted(0.9), solver)
    assert solution.converged and solution.engine == "host" and not compilations
    assert_encloses(solution, data.optimum(0.9))


@pytest.mark.parametrize(
    "criterion", [jm.Average(), jm.FiniteHorizon(7), jm.Discounted(0.9, temperature=0.5)]
)
def test_the_engines_agree(criterion):
    mdp = tables.regular().model()
    host, xla = (jm.solve(mdp, criterion, engine=engine) for engine in ("host", "xla"))
    assert (host.engine, xla.engine) == ("host", "xla") and host.converged and xla.converged
    assert (host.lower <= xla.upper).all() and (xla.lower <= host.upper).all()


def test_a_long_run_moves_to_xla_and_keeps_its_progress(monkeypatch):
    data = tables.corridor()
    problem = data.model(), jm.Discounted(0.95), jm.ValueIteration()
    stayed = jm.solve(*problem, engine="host")
    monkeypatch.setattr(costs, "compiling", lambda work: 40 * work.sweep)
    moved = jm.solve(*problem)
    assert moved.converged and "xla" in moved.engine
    assert moved.iterations == pytest.approx(stayed.iterations, rel=0.2)
    assert_encloses(moved, data.optimum(0.95))


@pytest.mark.thorough
def test_repeated_solves_of_one_shape_are_compiled():
    mdp = tables.regular().model()
    engines = [jm.solve(mdp, jm.Discounted(0.9)).engine for _ in range(150)]
    assert engines == sorted(engines) and {engines[0], engines[-1]} == {"host", "xla"}


def test_an_engine_that_cannot_run_is_refused():
    generated = jm.from_function(
        2, 1, 1, lambda state, action, event, params: (1 - state, 1.0, 1.0)
    )
    with pytest.raises(ValueError, match="needs a table"):
        jm.solve(generated, jm.Discounted(0.5), engine="host")
    with pytest.raises(ValueError, match="engine"):
        jm.solve(generated, jm.Discounted(0.5), engine="numpy")


def test_the_numbering_of_the_states_does_not_change_the_method():
    data = tables.corridor()
    order = np.random.default_rng(0).permutation(data.transitions.shape[1])
    shuffled = data._replace(
        states=order[data.states], transitions=data.transitions[:, np.argsort(order)]
    )
    first, second = (jm.solve(each.model(), jm.Discounted(0.9999)) for each in (data, shuffled))
    assert first.converged and second.converged and second.iterations <= 2 * first.iterations
    assert first.selection[-1].method == second.selection[-1].method
    assert all(step.reason for step in second.selection)
    assert_encloses(second, shuffled.optimum(0.9999), 1e-7)


@pytest.mark.parametrize(
    "criterion", [jm.Discounted(0.99), jm.Average(), jm.Total(np.arange(1500) == 1499)]
)
def test_watching_a_run_does_not_change_it(criterion):
    data = tables.corridor()
    mdp = data._replace(rewards=-1 - np.abs(data.rewards)).model()
    plain, watched = (
        jm.solve(mdp, criterion, rtol=1e-4, engine="host", **options)
        for options in ({}, {"history": True, "progress": True})
    )
    assert (plain.solver, plain.iterations) == (watched.solver, watched.iterations)
    np.testing.assert_array_equal(plain.value, watched.value)


@pytest.mark.parametrize("moves", [False, True])
@pytest.mark.parametrize("form", ["regular", "ragged", "shared"])
def test_the_host_drops_eliminated_pairs(form, moves, monkeypatch):
    data, shapes, compact = tables.FORMS[form](), [], HostTable.compact

    def watched(table, active):
        if (found := compact(table, active)) is not None:
            shapes.append(found.model.slot_rewards.size / active.size)
            monkeypatch.setattr(costs, "compiling", lambda _: 0 if moves else np.inf)
        return found

    monkeypatch.setattr(HostTable, "compact", watched)
    monkeypatch.setattr(costs, "HOST_ITERATION", 0)
    discount = np.random.default_rng(0).uniform(0.9, 0.95, len(data.states))
    solution = jm.solve(data.model(), jm.Discounted(discount), jm.ValueIteration(), tol=1e-10)
    best = data.best_pairs(data.q_values(discount, truth := data.optimum(discount)))
    assert shapes and max(shapes) <= 0.5 and solution.engine == ("xla" if moves else "host")
    assert np.allclose(solution.value, truth, rtol=0, atol=1e-10) and solution.active[best].all()
    assert (solution.policy == data.actions[best]).all()
