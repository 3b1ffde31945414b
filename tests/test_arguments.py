"""A bad argument to a public function is refused, with a remedy that exists."""

import numpy as np
import optax
import pytest

import jaxmdp as jm

MDP = jm.from_dense(np.full((3, 2, 3), 1 / 3), [[0.0, 1.0]] * 3)
CRITERION = jm.Discounted(0.9)
POLICY = [0, 0, 0]


def problem(x):
    return MDP, CRITERION


def carrying(carry):
    steps = [
        jm.Decision(lambda s, a, p: (s, 0.0)),
        jm.Chance(lambda s, e, p: (s, 1.0, 0.0), 1, carry=carry),
    ]
    return jm.from_afterstates(2, 2, steps)


def returns(discount):
    return jm.simulate(MDP, POLICY, 0, 2, start=2).returns(discount)


def countable(dimensions):
    parts = {"dynamics": len, "discount": 0.5, "weights": len, "rate": 0.5, "reward_bounds": (0, 1)}
    return jm.infinite.CountableModel(**parts, dimensions=dimensions)


def control_limit(**options):
    law = jm.infinite.weibull(2, 10)
    return jm.infinite.control_limit(law, interest=0.1, cost=1.0, surcharge=5.0, **options)


def unfinished_ranging():
    with pytest.warns(jm.ConvergenceWarning):
        return jm.sensitivity.ranging(problem, 0, 1, time_limit=0)


search, descend = jm.sensitivity.search_design, jm.sensitivity.descend_design
REFUSED = {
    "both whole and by keywords": lambda: jm.Grid(a=3, b=2).index({"a": 1, "b": 1}, a=2),
    "carry is None": lambda: carrying(None),
    "give a function of an array of states": lambda: jm.from_shards(np.ones(3), 3),
    "mdp is a list": lambda: jm.PolicyChain(POLICY, MDP),
    "mdp is a tuple": lambda: jm.simulate(problem(0), POLICY, 0, 2),
    r"the discount has shape \(2,\)": lambda: returns([0.9, 0.9]),
    r"the discount has shape \(2, 3, 1\)": lambda: returns(np.ones((2, 3, 1))),
    "give a model and some text": lambda: jm.states_where(MDP, 2),
    "criterion is 0.9": lambda: jm.robust.chosen(jm.robust.l1(MDP, 0.1), 0.9, np.zeros(3)),
    "the table that it was made from": lambda: jm.save(jm.shard(MDP), "unwritten.npz"),
    "b is 3": lambda: jm.HordijkTijms(np.float32(3)),
    "schedule is 0.5": lambda: jm.HordijkTijms(schedule=0.5),
    "whole capital_points": lambda: jm.problems.growth(capital_points=2.5),
    "choices >= 1": lambda: jm.problems.life_cycle(choices=0),
    "pension > 0": lambda: jm.problems.life_cycle(pension=-1.0),
    "mean_demand is 0": lambda: jm.problems.perishable(mean_demand=0),
    "dimensions is 0": lambda: countable(0),
    "tol is -1": lambda: control_limit(tol=-1),
    "max_iterations is -1": lambda: control_limit(max_iterations=-1),
    "batch is 'no'": lambda: jm.sweep(problem, {"x": [0, 1]}, batch="no"),
    "fixes part of a grid": lambda: jm.plot.policy(
        jm.solve(MDP, CRITERION), at={"a": 1}, shape=(1, 3)
    ),
    "no policy yet": lambda: jm.plot.ranging(unfinished_ranging()),
    "initial needs limits": lambda: search(problem, candidates=[1], initial=3),
    "max_designs is -1": lambda: search(problem, (0, 1), max_designs=-1),
    "give limits as": lambda: search(problem, 5),
    "resolution is -1": lambda: descend(problem, (0, 1), optax.sgd(0.1), resolution=-1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_argument_is_refused(message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()


def test_a_sweep_lists_the_states_of_a_mask():
    result = jm.sweep(problem, {"x": [0]}, batch=False)
    assert result.to_frame([True, False, True])["state"].tolist() == [0, 2]


@pytest.mark.parametrize("name", ["return_transformation", "similarity_transformation"])
def test_a_transformation_names_a_remedy_that_works(name):
    transform, mdp = getattr(jm.discounting, name), jm.problems.forest(tabulate=False)
    with pytest.raises(jm.ModelError, match=r"to_table\(\)"):
        transform(mdp, CRITERION)
    assert transform(mdp.to_table(), CRITERION).mdp.n_states == 3


@pytest.mark.parametrize("name", ["eliminate", "progress", "history"])
@pytest.mark.parametrize("flag", ["no", [False]])
def test_a_flag_is_true_or_false(name, flag):
    with pytest.raises(ValueError, match=f"{name} is .*; give True or False"):
        jm.solve(MDP, CRITERION, **{name: flag})


@pytest.mark.parametrize("flag", [0, 1, None, np.False_, np.True_])
def test_a_flag_may_be_a_number_or_none(flag):
    """Each state can stop with 1 or with 2, so only its first action is suboptimal."""
    stop = [[(1.0, 2, 1.0)], [(1.0, 2, 2.0)]]
    mdp = jm.from_dict({0: stop, 1: stop, 2: []})
    solution = jm.solve(mdp, jm.Total(), eliminate=flag, history=flag)
    assert solution.active[:2].tolist() == [[not flag, True]] * 2
    assert (solution.history is not None) == bool(flag)


@pytest.mark.parametrize("flag", [0, np.False_])
def test_a_false_flag_shows_no_progress(flag, capsys):
    jm.solve(MDP, CRITERION, progress=flag)
    assert not capsys.readouterr().err
