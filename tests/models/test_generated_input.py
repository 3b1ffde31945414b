"""Grids, and what a generated model says to bad input."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmdp as jm

GRID = jm.Grid(price=[1.5, 0.1, 0.7], stock=[range(2), range(4, 10, 2)], day=range(3, -1, -1))


def test_points_are_numbered_with_the_last_axis_fastest():
    assert (GRID.shape, GRID.size) == ((3, 2, 3, 4), 72)
    assert list(GRID.coordinates) == ["price", "stock[0]", "stock[1]", "day"]
    index = GRID.index(price=0.1, stock=[1, 8], day=2)
    assert index == GRID.reshape(np.arange(72))[1, 1, 2, 1]
    assert GRID.describe(index) == "(price=0.1, stock=[1, 8], day=2)"
    assert GRID.index(GRID.point(np.arange(72))).tolist() == list(range(72))
    traced = jax.jit(lambda i: GRID.index(GRID.point(i)))(np.arange(72))
    assert traced.tolist() == list(range(72))
    assert GRID.reshape(np.zeros((72, 5))).shape == (3, 2, 3, 4, 5)


@pytest.mark.parametrize(
    "change",
    [
        {"price": 0.11},
        {"price": np.nan},
        {"stock": [1, 5]},
        {"stock": [2, 4]},
        {"day": -1},
        {"day": 0.5},
        {"day": 2**32},
    ],
)
def test_a_point_off_the_grid_is_never_clamped(change):
    point = {"price": 0.7 - 0.6, "stock": [1, 8], "day": 2.0}
    GRID.index(point)
    with pytest.raises(jm.ModelError, match="not on Grid"):
        GRID.index(point | change)
    with jax.enable_x64(True):
        assert jax.jit(GRID.index)(point | change) == -1


@pytest.mark.parametrize("axis", [0, [1, 1], [[1, 2]], [0.0, np.inf], ["a"], 2.5, range(2**32)])
def test_a_bad_axis_is_named(axis):
    with pytest.raises(jm.ModelError, match="axis stock"):
        jm.Grid(stock=axis)


def step(state, action, event, p):
    here = (state.stock == 2) & (action.order == 1) & (event.demand == 1)
    parts = (jnp.where(here, p[i], usual) for i, usual in enumerate((0, 0.5, 1)))
    return {"stock": next(parts)}, *parts


@functools.cache
def sound_model(**options):
    grids = {"stock": 4}, {"order": 2}, {"demand": 2}
    return jm.from_function(*grids, step, params=np.array([0, 0.5, 1]), **options)


def model(*params, **options):
    return sound_model(**options).replace(params=np.array(params, float))


@pytest.mark.parametrize("tabulate", [None, False])
@pytest.mark.parametrize(
    ("params", "message"),
    [
        ((4, 0.5, 1), r", event \(demand=1\): the successor \(stock=4.0\) is not on"),
        ((-1, 0.5, 1), r", event \(demand=1\): the successor \(stock=-1.0\)"),
        ((0, -0.5, 1), r", event \(demand=1\): the probability is -0.5"),
        ((0, np.nan, 1), r", event \(demand=1\): the probability is nan"),
        ((0, 0.5, np.nan), r", event \(demand=1\): the reward is nan"),
        ((0, 0.5, np.inf), r", event \(demand=1\): the reward is inf"),
        ((0, 0.4, 1), ": the probabilities sum to 0.9"),
    ],
)
def test_a_fault_names_its_state_action_and_event(params, message, tabulate):
    with pytest.raises(jm.ModelError, match=r"state \(stock=2\), action \(order=1\)" + message):
        model(*params, tabulate=tabulate)


def test_what_cannot_happen_has_no_effect():
    def refuses(state, action, _):
        return (state.stock != 2) | (action.order != 1)

    for mdp, active in (
        (model(99, 0, np.nan, normalize=True), True),
        (model(99, np.nan, 1e9, admissible=refuses), False),
        (model(99, 0.1, -np.inf), False),
    ):
        assert (mdp.pairs().rewards == 1).all()
        assert (5 in mdp.pairs().sources) == active
    solution = jm.solve(mdp.replace(sense="min"), jm.Discounted(0.5), jm.ValueIteration())
    np.testing.assert_allclose(solution.value, 2)
    assert not solution.active[2, 1]


def test_a_state_with_no_action_is_named():
    with pytest.raises(jm.ModelError, match=r"state \(stock=3\) has no admissible action"):
        model(0, 0.5, 1, admissible=lambda state, action, _: state.stock < 3)


@pytest.mark.parametrize("tabulate", [None, False])
def test_only_an_afterstate_that_is_reached_can_be_at_fault(tabulate):
    steps = [
        jm.Chance(lambda stock, demand, _: (jnp.maximum(stock - demand, 0), 0.5, 1.0), 2),
        jm.Decision(lambda left, order, _: (left + order, 0.0)),
    ]
    mdp = jm.from_afterstates(
        4, 3, steps, params=3, admissible=lambda s, a, most: s + a <= most, tabulate=tabulate
    )
    with pytest.raises(jm.ModelError, match="state 2, action 2, afterstate 2: the successor 4"):
        mdp.replace(params=4)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (({"stock": 0}, 1.0), r"must return \(successor, probability, reward\)"),
        (({"stok": 0}, 1.0, 0.0), r"has \['stok'\]"),
        (({"stock": np.zeros(2)}, 1.0, 0.0), "stock with shape"),
        (({"stock": 0}, np.ones(2), 0.0), "probability .* has shape"),
    ],
)
def test_a_result_of_the_wrong_form_is_explained(result, message):
    with pytest.raises(jm.ModelError, match=message):
        jm.from_function({"stock": 2}, 1, 1, lambda *_: result)


def test_a_new_model_sees_what_its_function_closes_over_now():
    def loop(state, action, event, params):
        return state, 1.0, pay

    for pay in (1.0, 2.0):
        assert jm.from_function(1, 1, 1, loop).pairs().rewards == [pay]


def paying(pay):
    mdp = jm.from_function(1, 1, 1, lambda state, *_: (state, 1.0, pay), tabulate=False)
    return jm.solve(mdp, jm.Discounted(0.5), jm.ValueIteration()).value[0]


def discounting(discount):
    mdp = jm.from_function(1, 1, 1, lambda state, *_: (state, 1.0, 1.0))
    return jm.solve(mdp, jm.Discounted(lambda *_: discount), jm.ValueIteration()).value[0]


@pytest.mark.parametrize(
    ("worth", "name", "values"),
    [(paying, "a function of the model", [1, 1.5]), (discounting, "the discount", [2, 4])],
)
@pytest.mark.thorough
def test_a_traced_value_that_a_function_closes_over_works_or_is_named(worth, name, values):
    batch = np.float32([0.5, 0.75])
    assert np.allclose(jax.jit(jax.vmap(worth))(batch), values, atol=1e-3)
    for transformed, at in (
        (jax.vmap(worth), batch),
        (jax.grad(worth), batch[0]),
        (jax.jit(jax.grad(worth)), batch[0]),
        (jax.grad(jax.jit(worth)), batch[0]),
    ):
        with pytest.raises(jm.ModelError, match=f"{name} closes over.*in params"):
            transformed(at)


def test_steps_must_fit_together():
    decision = jm.Decision(step, to={"left": 2})
    for steps, message in (
        ([decision, decision], "one jm.Decision"),
        ([decision], "must lead to the states"),
        ([decision, jm.Chance(step, 2, carry="left")], "same axis"),
    ):
        with pytest.raises(jm.ModelError, match=message):
            jm.from_afterstates({"stock": 2}, 2, steps)


def test_what_cannot_fit_is_refused_before_anything_is_evaluated(monkeypatch):
    def never(*_):
        raise AssertionError

    monkeypatch.setattr("jaxmdp.backend.host.memory.device_bytes", lambda: 2**33)
    for sizes, options, message in (
        (({"stock": [range(100)] * 6}, 2, 2), {}, r"needs about 7.276 TiB .* there is 8 GiB"),
        ((10**9, 2, 2), {}, r"1,000,000,000 states .* needs about \S+ GiB"),
        ((2, 10**5, 10**5), {}, "a block of one state"),
        ((10**6, 10**4, 2), {"tabulate": True}, "tabulating .* needs about"),
    ):
        with pytest.raises(jm.ModelError, match=message):
            jm.from_function(*sizes, never, **options)


def test_values_that_float32_confuses_are_never_taken_for_one_another():
    values = [2**24 + 2, 2**24, 2**24 + 1]
    whole, real = jm.Grid(x=values), jm.Grid(x=[1.0, 1 + 1e-8, 2.0])
    assert jax.jit(whole.index)(np.int32([*values, 2**24 + 3, 0])).tolist() == [0, 1, 2, -1, -1]
    assert jax.jit(real.index)(np.float32([1, 2])).tolist() == [-1, 2]
    assert real.index(x=1 + 1e-8) == 1
