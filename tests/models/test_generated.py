"""Generated models against exact arithmetic, in every arrangement of their steps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.exact import ExactDiscounted, check_bounds, check_finished, rational

import jaxmdp as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmdp.ConvergenceWarning")

STATES, ACTIONS, EVENTS = jm.Grid(x=3, y=2), 3, 4
AFTER = jm.Grid(y=2, z=2)
SMALL_BLOCKS = {"tabulate": False, "memory": 4 * 64 * 12 * 4}


def allowed(state, action, p):
    return p["allowed"][STATES.index(state), action]


def whole(state, action, event, p):
    at = STATES.index(state), action, event
    return STATES.point(p["next"][at]), p["law"][at], p["pay"][at]


def decide_first(state, action, p):
    at = STATES.index(state), action
    return AFTER.point(p["move"][at]), p["fee"][at]


def draw_last(after, event, p):
    return {"x": p["next"][after.z, event]}, p["law"][after.z, event], p["pay"][after.z, event]


def draw_first(state, event, p):
    return {"z": p["next"][state.x, event]}, p["law"][state.x, event], p["pay"][state.x, event]


def decide_last(after, action, p):
    at = AFTER.index(after), action
    return STATES.point(p["move"][at]), p["fee"][at]


def numbers(form, seed, dtype=np.float64, mass=1):
    rng = np.random.default_rng(seed)
    rows, successors, moves = {
        "function": ((6, ACTIONS), 6, (1, 1)),
        "decide": ((2,), 3, (6, 4)),
        "draw": ((3,), 2, (4, 6)),
    }[form]
    law = rng.random((*rows, EVENTS)) * (rng.random((*rows, EVENTS)) < 0.7)
    law[..., 0] += 0.01
    mask = rng.random((6, ACTIONS)) < 0.7
    mask[np.arange(6), rng.integers(0, ACTIONS, 6)] = True
    # Large rewards that cancel, within a row and between the steps.
    law, big = law / law.sum(-1, keepdims=True), [0, 1e4, 1e7][seed % 3]
    pay = rng.normal(size=law.shape) * (1 + big)
    pay += big + rng.normal(size=(*rows, 1)) - (law * pay).sum(-1, keepdims=True)
    return {
        "law": (mass * law).astype(dtype),
        "next": rng.integers(0, successors, law.shape),
        "pay": (pay - big * (form == "function")).astype(dtype),
        "move": rng.integers(0, moves[1], (moves[0], ACTIONS)),
        "fee": (rng.normal(size=(moves[0], ACTIONS)) - big).astype(dtype),
        "allowed": mask,
    }


def build(form, params, **options):
    """Models that differ only in their params share compiled code."""
    return first_model(form, params["law"].dtype, **options).replace(params=params)


@functools.cache
def first_model(form, dtype, **options):
    options = {"params": numbers(form, 0, dtype), "admissible": allowed, **options}
    if form == "function":
        return jm.from_function(STATES, ACTIONS, EVENTS, whole, **options)
    steps = {
        "decide": [jm.Decision(decide_first, to=AFTER), jm.Chance(draw_last, EVENTS, carry="y")],
        "draw": [jm.Chance(draw_first, EVENTS, to=AFTER, carry="y"), jm.Decision(decide_last)],
    }[form]
    return jm.from_afterstates(STATES, ACTIONS, steps, **options)


def exact(form, p, discount, sense="max", normalise=True):
    """Every path through the steps, in fractions. `discount` takes a state, action and event."""
    law, pay, fee = (rational(p[name]) for name in ("law", "pay", "fee"))
    law = law / law.sum(-1, keepdims=True) if normalise else law
    kernel, rewards = np.zeros((6, ACTIONS, 6), object), np.zeros((6, ACTIONS), object)
    for state, action, event in np.ndindex(6, ACTIONS, EVENTS):
        x, y = divmod(state, 2)
        if form == "function":
            at = state, action, event
            successor, reward = p["next"][at], pay[at]
        elif form == "decide":
            y, z = divmod(p["move"][state, action], 2)
            at = z, event
            successor, reward = 2 * p["next"][at] + y, pay[at]
            rewards[state, action] += fee[state, action] * (event == 0)
        else:
            at = x, event
            after = 2 * y + p["next"][at], action
            successor, reward = p["move"][after], pay[at] + fee[after]
        kernel[state, action, successor] += law[at] * rational(discount(state, action, event))[()]
        rewards[state, action] += law[at] * reward
    return ExactDiscounted(kernel, rewards, p["allowed"], sense)


def constant(*_):
    return 0.875


PLAIN = jm.ValueIteration()
FORMS = pytest.mark.parametrize("form", ["function", "decide", "draw"])


@FORMS
@pytest.mark.parametrize(
    ("dtype", "options"), [(np.float32, {}), (np.float64, SMALL_BLOCKS)], ids=["stored", "blocks"]
)
def test_every_promise_holds_against_fractions(form, dtype, options):
    for seed in range(6):
        params = numbers(form, seed, dtype)
        mdp, answer = build(form, params, **options), exact(form, params, constant)
        assert mdp.dtype == dtype and mdp.tabulated == (not options)
        for limit in (1, 2, None):
            solution = jm.solve(mdp, jm.Discounted(0.875), PLAIN, max_iterations=limit)
            answer.check(solution)
        check_finished(solution)


@FORMS
def test_the_table_and_the_other_sense_are_the_same_model(form):
    params = numbers(form, 0)
    mdp, answer = build(form, params).replace(sense="min"), exact(form, params, constant, "min")
    solution = jm.solve(mdp, jm.Discounted(0.875), PLAIN)
    answer.check(solution)
    table = mdp.to_table()
    dense = np.zeros((6, ACTIONS, 6))
    for pairs in (table.pairs(), mdp.pairs()):
        owners = np.repeat(np.arange(len(pairs.states)), np.diff(pairs.starts))
        dense[pairs.states[owners], pairs.actions[owners], pairs.successors] = pairs.probabilities
        expected = answer.kernel.astype(float) * params["allowed"][..., None]
        np.testing.assert_allclose(0.875 * dense, expected, atol=1e-15)
        np.testing.assert_allclose(-pairs.rewards, answer.rewards[params["allowed"]].astype(float))
    assert table.sense == "min" and table.pair_shape == (6, ACTIONS)


def by_event(*arguments):
    return 0.5 + arguments[-2] / 8


@FORMS
@pytest.mark.thorough
def test_a_discount_per_transition_leaves_the_rewards_alone(form):
    params = numbers(form, 3)
    mdp, answer = build(form, params), exact(form, params, lambda s, a, event: 0.5 + event / 8)
    array = np.broadcast_to(0.5 + np.arange(EVENTS) / 8, mdp.transition_shape)
    for discount in (by_event, array):
        solution = jm.solve(mdp, jm.Discounted(discount), PLAIN)
        answer.check(solution)
        assert solution.converged
    with pytest.raises(jm.ModelError, match="event .*discount is negative"):
        jm.solve(mdp, jm.Discounted(-array))


@pytest.mark.thorough
def test_discounts_per_state_and_pair_and_a_given_policy_in_blocks():
    params, discounts = numbers("draw", 0), np.random.default_rng(0).uniform(0.3, 0.9, (6, ACTIONS))
    mdp = build("draw", params, **SMALL_BLOCKS)
    answer = exact("draw", params, lambda state, action, _: discounts[state, action])
    check_bounds(jm.solve(mdp, jm.Discounted(discounts), PLAIN), answer.value)
    answer = exact("draw", params, lambda state, *_: discounts[state, 0])
    policy = params["allowed"].argmax(1)
    solution = jm.evaluate(mdp, jm.Discounted(discounts[:, 0]), policy, PLAIN)
    check_bounds(solution, answer.policy_value(policy))
    assert solution.converged


@FORMS
def test_a_deficit_is_the_probability_of_stopping(form):
    params = numbers(form, 0, mass=0.75)
    mdp = build(form, params, substochastic=True)
    answer = exact(form, params, lambda *_: 1, normalise=False)
    answer.check(jm.solve(mdp, jm.Discounted(1.0), PLAIN))
    assert mdp.pairs().stops.all()

    state, action, draws = 4, int(params["allowed"][4].argmax()), 40_000
    with jax.enable_x64(True):
        batch = np.full(draws, state, np.int32), np.full(draws, action, np.int32)
        successors, rewards, stopped = map(
            np.asarray, jax.jit(type(mdp).sample)(mdp, jax.random.key(0), *batch)
        )
    seen = np.bincount(successors[~stopped], minlength=6) / draws
    np.testing.assert_allclose(seen, answer.kernel[state, action].astype(float), atol=0.01)
    assert rewards.mean() == pytest.approx(float(answer.rewards[state, action]), abs=0.03)


@pytest.mark.parametrize(("form", "options"), [("function", SMALL_BLOCKS), ("draw", {})])
@pytest.mark.thorough
def test_vmap_over_params_with_x64_off(form, options):
    members = [numbers(form, seed, np.float32) for seed in range(4)]
    members[3]["next"][:] = 9
    mdp = build(form, numbers(form, 5), **options)

    @jax.jit
    @jax.vmap
    def solve(params):
        return jm.solve(mdp.replace(params=params), jm.Discounted(0.875), PLAIN)

    if form == "function":
        members[3]["law"][:] = 1
    solutions = solve(jax.tree.map(lambda *leaves: np.stack(leaves), *members))
    assert solutions.value.dtype == np.float32
    assert solutions.status[3] == jm.Status.INVALID
    for i, params in enumerate(members[:3]):
        member = jax.tree.map(lambda leaf, i=i: leaf[i], solutions)
        check_bounds(member, exact(form, params, constant).value)
        check_finished(member)


def test_a_float64_model_that_enters_jit_is_certified_in_float32():
    params = numbers("decide", 1)
    solve = jax.jit(lambda mdp: jm.solve(mdp, jm.Discounted(0.875), PLAIN))
    solution = solve(build("decide", params))
    assert solution.value.dtype == np.float32
    exact("decide", params, constant).check(solution)


@pytest.mark.parametrize(("form", "options"), [("decide", {}), ("draw", SMALL_BLOCKS)])
@pytest.mark.thorough
def test_the_gradient_of_the_value_matches_fractions(form, options, x64):
    params = numbers(form, 0)
    mdp = build(form, params, **options)

    def total(real):
        return jm.solve(mdp.replace(params=params | real), jm.Discounted(0.875), PLAIN).value.sum()

    real = {name: params[name] for name in ("law", "pay", "fee")}
    gradient, step = jax.jit(jax.grad(total))(real), 2.0**-24
    for name, leaf in real.items():
        direction = np.random.default_rng(1).normal(size=leaf.shape) * (leaf != 0)
        high, low = (
            exact(form, params | {name: leaf + h * direction}, constant).value.sum()
            for h in (step, -step)
        )
        slope = (np.asarray(gradient[name]) * direction).sum()
        assert slope == pytest.approx(float(high - low) / (2 * step), rel=1e-5)


def test_an_inadmissible_pair_puts_no_nan_in_a_derivative(x64):
    def eat(state, action, event, income):
        return 0, 1.0, jnp.sqrt(income - action)

    mdp = jm.from_function(1, 3, 1, eat, params=1.0, admissible=lambda s, a, income: a < income)
    slope = jax.grad(lambda income: mdp.replace(params=income).follow(np.int32([0])).rewards[0])
    assert jax.jit(slope)(1.0) == pytest.approx(0.5)


@FORMS
def test_ranges_of_states_join_up(form, x64):
    mdp, vector = build(form, numbers(form, 0), **SMALL_BLOCKS), np.arange(6.0) ** 2
    stored, choice = build(form, mdp.params), mdp.params["allowed"].argmax(1).astype(np.int32)

    @functools.partial(jax.jit, static_argnums=2)
    def part(model, first, count):
        def visit(block):
            return None, block.rewards + block.expected[0]

        own = jnp.asarray(choice)[first + jnp.arange(count, dtype=np.int32)]
        chain = model.follow_range(first, count, own)
        q = model.sweep_range(first, count, visit, [vector])[1]
        return q, chain.rewards + chain.expect(vector)

    answer = exact(form, mdp.params, lambda *_: 1 / 2)
    q = (answer.rewards + 2 * answer.kernel @ vector).astype(float)
    q = np.where(mdp.params["allowed"], q, -np.inf)
    for model in (mdp, stored):
        for first in (0, 4):
            states = np.minimum(first + np.arange(5), 5)
            found = part(model, np.int32(first), 5)
            np.testing.assert_allclose(found[0], q[states])
            np.testing.assert_allclose(found[1], q[states, choice[states]])


@FORMS
def test_traced_numbers_are_listed_on_the_concrete_pattern(form):
    params = numbers(form, 0, np.float32)
    mdp, other = build(form, params), params | {"law": params["law"] ** 2, "pay": -params["pay"]}
    other["law"] /= other["law"].sum(-1, keepdims=True)

    @jax.jit
    def listed(params):
        pairs = mdp.replace(params=params).pairs()
        return pairs.probabilities, pairs.rewards, pairs.valid

    (probabilities, rewards, valid), expected = listed(other), build(form, other).pairs()
    np.testing.assert_allclose(probabilities, expected.probabilities, atol=1e-6)
    np.testing.assert_allclose(rewards, expected.rewards, atol=1e-5)
    assert valid
    assert not listed(other | {"next": 0 * other["next"]})[2]
    assert not listed(other | {"allowed": np.ones((6, ACTIONS), bool)})[2]


def test_dropping_pairs_keeps_their_rows(x64):
    mdp = jm.problems.queue(lengths=5, rates=12)
    active = np.zeros((5, 12), bool)
    active[np.arange(5), [0, 3, 5, 7, 11]] = active[2, 6] = True
    table, positions = mdp.bare().compact(active)

    def visit(block):
        return None, block.rewards + block.expected[0]

    small, full = (np.asarray(m.sweep(visit, [np.arange(5.0)])[1]) for m in (table, mdp))
    assert sorted(positions[positions >= 0]) == np.flatnonzero(active).tolist()
    np.testing.assert_allclose(small[positions >= 0], full.ravel()[positions[positions >= 0]])


def test_blocks_and_their_gradient_keep_to_the_budget(x64):
    def walk(state, action, event, drift):
        return (state * 7 + action + event) % 4000, jnp.exp(drift * event), drift * action

    options = {"normalize": True, "memory": 2**20}
    mdp = jm.from_function(4000, 2, 250, walk, params=0.01, **options)
    assert not mdp.tabulated

    def total(drift, vector):
        chain = mdp.replace(params=drift).follow(jnp.ones(4000, np.int32))
        return (chain.rewards + chain.expect(vector)).sum()

    program = jax.jit(jax.grad(total)).lower(0.01, np.zeros(4000)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**20
