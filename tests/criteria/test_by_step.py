"""Numbers that change with the step, the values of every step, and what follows them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp as jm
from jaxmdp.criteria.horizon import passes

RNG = np.random.default_rng(0)
LAWS, REWARDS = RNG.dirichlet(np.ones(3), (4, 3, 2)), RNG.normal(size=(4, 3, 2))
DISCOUNTS, TERMINAL = np.array([0.9, 1.2, 0.5, 1.0]), np.array([1.0, -2, 0])
REWARDS[0, 1, 0] = REWARDS[2, 0, 1] = -np.inf
BY_STEP = {"probabilities": LAWS, "rewards": REWARDS, "discount": DISCOUNTS}
MDP = jm.from_dense(LAWS[0], np.zeros((3, 2)))


def horizon(**changes):
    return jm.FiniteHorizon(4, terminal=TERMINAL, by_step=BY_STEP | changes)


def by_hand(rewards=REWARDS, discounts=DISCOUNTS):
    values = [jnp.asarray(TERMINAL)]
    for law, paid, discount in zip(LAWS[::-1], rewards[::-1], discounts[::-1], strict=True):
        values.insert(0, (paid + discount * law @ values[0]).max(1))
    return jnp.stack(values)


@pytest.mark.thorough
def test_lot_sizing_matches_wagner_and_whitin():
    def order(state, action, params):
        left = state.stock + action.order - params["demand"]
        return {"stock": left}, 500.0 * (action.order > 0) + 2 * left

    def fits(state, action, params):
        left = state.stock + action.order - params["demand"]
        return (left >= 0) & (left <= 360)

    levels, options = range(0, 361, 10), {"params": {"demand": 90}, "sense": "min"}
    grids = jm.Grid(stock=levels), jm.Grid(order=levels)
    mdp = jm.from_afterstates(*grids, [jm.Decision(order)], admissible=fits, **options)
    demands = {"params": {"demand": [90, 120, 80, 70]}}
    solution = jm.solve(mdp, jm.FiniteHorizon(4, by_step=demands))
    assert solution.values[:, 0].tolist() == [1380, 940, 640, 500, 0]
    assert solution.to_frame(mdp, step=2).loc[0].tolist() == [0, 640, 150]
    with pytest.raises(jm.ModelError, match=r"step 1, state \(stock=0\)"):
        jm.solve(mdp, jm.FiniteHorizon(4, by_step={"params": {"demand": [90, 400, 80, 70]}}))


@pytest.mark.thorough
def test_retirement_approaches_its_closed_form():
    """The model and the two values are those of Iskhakov and others (2017)."""

    def live(state, action, _):
        spent = action.share * state.wealth
        later = {"wealth": state.wealth - spent + 20 * action.work, "worker": action.work}
        return later, jnp.where(action.work <= state.worker, jnp.log(spent) - action.work, -jnp.inf)

    def error(points):
        wealth = np.union1d(np.geomspace(0.01, 500, points), [1, 400])
        states = jm.Grid(wealth=jm.Interpolated(wealth, clip=True), worker=2)
        actions = jm.Grid(share=np.linspace(1 / points, 1, points), work=2)
        mdp = jm.from_afterstates(states, actions, [jm.Decision(live)])
        value = jm.solve(mdp, jm.FiniteHorizon(5, 0.98)).value
        found = [value[mdp.index(wealth=own, worker=1)] for own in (1, 400)]
        return np.abs(np.subtract(found, [7.514054, 21.053042])).max()

    coarse, middle, fine = map(error, (50, 200, 800))
    assert coarse > 4 * middle > 16 * fine and fine < 5e-4


@pytest.mark.parametrize("engine", ["host", "xla"])
def test_the_values_of_every_step(x64, engine, monkeypatch, tmp_path):
    monkeypatch.setattr(passes, "_CHUNK_STEPS", 3)
    solution = jm.solve(MDP, horizon(), engine=engine)
    np.testing.assert_allclose(solution.values, by_hand(), atol=1e-14)
    assert solution.engine == engine and (solution.values[0] == solution.value).all()
    jm.save(solution, tmp_path / "plan.npz")
    assert (jm.load(tmp_path / "plan.npz").values == solution.values).all()
    with pytest.warns(jm.ConvergenceWarning):
        short = jm.solve(MDP, horizon(), engine=engine, max_iterations=2).values
    assert np.isnan(short[:2]).all() and (short[2:] == solution.values[2:]).all()


def test_values_that_are_too_many_to_keep_are_computed_on_request(x64, monkeypatch):
    monkeypatch.setattr(passes, "KEPT_BYTES", 0)
    costs = -REWARDS
    criterion = jm.FiniteHorizon(4, terminal=-TERMINAL, by_step=BY_STEP | {"rewards": costs})
    solution = jm.solve(MDP.replace(sense="min"), criterion)
    costs[:] = 0
    assert all(np.size(leaf) <= 12 for leaf in jax.tree.leaves(solution))
    np.testing.assert_allclose(solution.values, -by_hand(), atol=1e-14)
    assert jm.solve(MDP, jm.Discounted(0.5)).values is None


@pytest.mark.thorough
def test_a_function_is_traced_as_often_for_any_number_of_steps():
    calls = []

    def step(state, action, event, params):
        calls.append(1)
        return event, 0.5, params["price"] * action

    mdp = jm.from_function(2, 2, 2, step, params={"price": 1.0})

    def traces(steps):
        calls.clear()
        prices = {"params": {"price": np.arange(steps)}}
        assert jm.solve(mdp, jm.FiniteHorizon(steps, by_step=prices)).value[0] == sum(range(steps))
        return len(calls)

    assert traces(3) > 0 and traces(700) == 0


@pytest.mark.thorough
def test_derivatives_of_the_values_of_every_step(x64):
    def solved(rewards, discounts):
        return jm.solve(MDP, horizon(rewards=rewards, discount=discounts)).values

    found, truth = (jax.jit(jax.jacrev(f, (0, 1)))(REWARDS, DISCOUNTS) for f in (solved, by_hand))
    for ours, theirs in zip(found, truth, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)


@pytest.mark.thorough
def test_simulation_and_occupancy_follow_the_steps():
    solution = jm.solve(MDP, horizon())
    with pytest.raises(jm.ModelError, match="criterion="):
        jm.simulate(MDP, solution, 0)
    runs = jm.simulate(MDP, solution, 0, runs=20_000, start=1, criterion=horizon())
    returns = runs.returns(DISCOUNTS[:, None]) + DISCOUNTS.prod() * TERMINAL[runs.states[:, -1]]
    assert abs(returns.mean() - solution.value[1]) < 5 * returns.std() / 20_000**0.5
    pairs = jm.occupancy(MDP, horizon(), solution, 1).pairs
    ending = DISCOUNTS[-1] * (pairs[-1] * (LAWS[-1] @ TERMINAL)).sum()
    assert np.isclose((pairs * np.nan_to_num(REWARDS)).sum() + ending, solution.value[1])
    with pytest.raises(jm.ModelError, match="step 2, state 0, action 1"):
        jm.simulate(MDP, [1, 1, 1], 0, criterion=horizon())


@pytest.mark.thorough
def test_a_monotone_decision_is_searched_at_each_step_and_a_false_word_is_refused():
    def model(**options):
        def move(state, action, params):
            gap = action.x - 31.5 - params["slope"] * (state.x - 31.5)
            return {"x": action.x}, 0.3 * state.x - gap**2

        steps = [jm.Decision(move, **options)]
        return jm.from_afterstates(jm.Grid(x=64), jm.Grid(x=64), steps, params={"slope": 1.0})

    def slopes(*rows):
        return jm.FiniteHorizon(3, 0.9, by_step={"params": {"slope": list(rows)}})

    trusted = model(monotone="x", assume_monotone=True)
    found, truth = (jm.solve(mdp, slopes(0.3, 1, 0.7)) for mdp in (trusted, model()))
    assert (found.lower <= truth.lower).all() and (truth.upper <= found.upper).all()
    assert found.converged and "rises with x" in found.assumption and truth.assumption is None
    with pytest.raises(jm.ModelError, match="step 1, the best action does not rise"):
        jm.solve(trusted, slopes(0.3, -1, 0.7))


@pytest.mark.parametrize("nature", ["worst", "best"])
def test_a_backup_that_is_not_an_expectation(nature):
    """An L1 ball of radius 0.2 moves a tenth of the mass from one successor to the other."""
    mdp = jm.robust.l1(jm.from_dense(np.full((2, 1, 2), 0.5), np.zeros((2, 1))), 0.2, nature=nature)
    chance = {"worst": 0.4, "best": 0.6}[nature]
    rewards = {"rewards": np.array([[0.0, 1], [2, 0], [0, 4]])[..., None]}
    solution = jm.solve(mdp, jm.FiniteHorizon(3, by_step=rewards))
    assert solution.lower[0] < 6 * chance < solution.upper[0] < solution.lower[0] + 1e-9
    arrival = jm.solve(mdp, jm.Reach(np.array([False, True]), within=2))
    assert np.isclose(arrival.value[0], 1 - (1 - chance) ** 2)
    with pytest.raises(jm.ModelError, match="give a finite number$"):
        jm.solve(mdp, jm.FiniteHorizon(3, terminal=[0, -np.inf]))


def test_a_sweep_and_a_plot_have_every_step(x64):
    result = jm.sweep(lambda b: (MDP, horizon(discount=b * DISCOUNTS)), {"b": [0.5, 1]}, batch=True)
    np.testing.assert_allclose(result.values[0], by_hand(discounts=DISCOUNTS / 2), atol=1e-14)
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    jm.plot.value(result.at(b=1), ax=ax, step=-1)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), by_hand()[3])
    assert ax.get_title() == "step 3"


@pytest.mark.parametrize("engine", ["host", "xla"])
def test_a_bad_step_is_named(engine):
    laws, rewards = LAWS.copy(), REWARDS.copy()
    laws[2, 1, 1], rewards[1, 2] = 0.5, -np.inf
    for changes, message in [
        ({"probabilities": laws}, "step 2, state 1, action 1"),
        ({"rewards": rewards}, "step 1, state 2"),
        ({"discount": [1, 1, 1, -1.0]}, "step 3, a discount is negative"),
        ({"discount": [1, 1]}, "leading axis of 4 steps"),
        ({"rewards": np.zeros((4, 5))}, "rewards has shape"),
        ({"params": REWARDS}, "'rewards', 'probabilities', 'discount'"),
    ]:
        with pytest.raises(jm.ModelError, match=message):
            jm.solve(MDP, horizon(**changes), engine=engine)


def test_a_pair_whose_row_was_dropped_is_not_silently_left_out():
    def solved(rewards):
        return jm.solve(jm.from_dense(LAWS[0], REWARDS[0]), horizon(rewards=rewards))

    with pytest.raises(jm.ModelError, match="step 1, state 1, action 0.*some step admits"):
        solved(REWARDS)
    # JAX 0.12 can remember an array that it has seen in x64 mode, and then fails to narrow it.
    assert jax.jit(solved)(REWARDS.copy()).status == jm.Status.INVALID


def test_arriving_within_so_many_steps(x64):
    """Each step is a try that succeeds with the chance p, or with 0.2."""

    def arrival(p, sense="max"):
        law = jnp.array([[[1 - p, p], [0.8, 0.2]], [[1, 0], [1, 0]]])
        mdp = jm.from_dense(law, np.full((2, 2), 7.0), sense=sense)
        return mdp, jm.Reach(np.array([False, True]), within=3)

    best, worst = jm.solve(*arrival(0.5)), jm.solve(*arrival(0.5, "min"))
    np.testing.assert_allclose(best.values, [[0.875, 1], [0.75, 1], [0.5, 1], [0, 1]])
    assert np.isclose(worst.value[0], 1 - 0.8**3) and best.lower[1] == best.upper[1] == 1
    assert np.isclose(jm.evaluate(*arrival(0.5), worst).policy_loss, 0.875 - 0.488)
    assert np.isclose(jax.jit(jax.grad(lambda p: jm.solve(*arrival(p)).value[0]))(0.5), 0.75)
    assert jm.occupancy(*arrival(0.5), best).states.tolist() == [[1, 0], [0.5, 0], [0.25, 0]]
    with pytest.raises(jm.ModelError, match="within is -1"):
        jm.Reach("goal", within=-1)


@pytest.mark.parametrize("sense", ["max", "min"])
@pytest.mark.parametrize("label", ["goal_c2", "goal_disagree"])
def test_arriving_agrees_with_storm(outside_models, label, sense):
    stormpy, path = pytest.importorskip("stormpy"), outside_models / "consensus-2-2.drn"
    (formula,) = stormpy.parse_properties(f'P{sense}=? [F<=60 "{label}"]')
    theirs = stormpy.model_checking(stormpy.build_model_from_drn(str(path)), formula)
    ours = jm.solve(jm.read(path, sense=sense), jm.Reach(label, within=60))
    np.testing.assert_allclose(ours.value, theirs.get_value_vector(), atol=1e-13)


@pytest.mark.parametrize("name", ["gross_return", "law"])
@pytest.mark.thorough
def test_a_stored_step_is_kept_only_if_it_reads_nothing_that_changes(name):
    mdp, _ = jm.problems.life_cycle(wealth_points=5, income_points=2, choices=3)
    rows = {"gross_return": [1.0, 2.0], "law": np.array([np.eye(2), np.eye(2)[::-1]])}[name]
    value = terminal = np.arange(10.0)
    for row in rows[::-1]:
        value = jm.bellman(mdp.replace(params={name: row}), jm.FiniteHorizon(1), value)
    criterion = jm.FiniteHorizon(2, terminal=terminal, by_step={"params": {name: rows}})
    np.testing.assert_allclose(jm.solve(mdp, criterion).value, value)
