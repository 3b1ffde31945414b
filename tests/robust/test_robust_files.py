"""Interval files, saved robust models, and the answers that other tools have published."""

import json
import re

import numpy as np
import pytest
from helpers.sample_files import SAMPLES

import jaxmdp as jm

DRN = """@type: MDP
@value_type: double-interval
@reward_models
pay fuel
@nr_states
2
@model
state 0 [[1, 1], [0, 0]] init
action go [[0.5, 0.5], 2]
0 : [1/4, 0.75]
1 : [ 0.25,0.5 ]
state 1 [0, 0] done
action stay
1 : 1
"""
TRA = "# Transitions (IMDP)\n2 1 2\n0 0 0 [0.25, 0.75] go\n0 0 1 [2.5e-1,0.5] go\n"
STEP, LATER = jm.Discounted(0.5), np.array([0.0, 8.0])


def written(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize("nature, chance", [("worst", 0.25), ("best", 0.5)])
def test_interval_files(tmp_path, nature, chance):
    mdp = jm.read(written(tmp_path, "a.drn", DRN), nature=nature)
    assert jm.bellman(mdp, STEP, LATER)[0] == pytest.approx(1.5 + 4 * chance)
    assert mdp.initial_state == 0 and list(mdp.description.rewards["fuel"]) == [2, 0]
    written(tmp_path, "b.trew", "2 1 1\n0 0 1 -1\n")
    mdp = jm.read(written(tmp_path, "b.tra", TRA), nature=nature)
    assert jm.bellman(mdp, STEP, LATER) == pytest.approx([3 * chance, 4])
    jm.save(mdp, tmp_path / "b.npz")
    loaded = jm.load(tmp_path / "b.npz")
    again = loaded.replace(rewards=loaded.description.rewards[loaded.description.reward])
    assert jm.bellman(again, STEP, LATER) == pytest.approx([3 * chance, 4])


def test_uncertain_rewards_and_rescaling_are_refused(tmp_path):
    with pytest.raises(jm.ModelError, match="line 8: .* only probabilities may be uncertain"):
        jm.read(written(tmp_path, "a.drn", DRN.replace("[1, 1]", "[1, 2]")))
    with pytest.raises(jm.ModelError, match="do not apply to intervals"):
        jm.read(written(tmp_path, "a.drn", DRN), normalize=True)


@pytest.mark.parametrize("kind", ["l1", "kl", "cvar", "entropic"])
def test_a_saved_model_is_the_same(tmp_path, kind):
    table = jm.read(SAMPLES / "machine.csv", sense="min")
    mdp = getattr(jm.robust, kind)(table, np.linspace(0.1, 0.6, 6))
    jm.save(mdp, tmp_path / "model.npz")
    loaded = jm.load(tmp_path / "model.npz")
    assert (loaded.kind, loaded.sense) == (kind, "min")
    rows = [
        jm.robust.chosen(each, STEP, [0, 5, 1]).to_pairs()[2]
        for each in (
            mdp,
            loaded,
        )
    ]
    assert not (rows[0] != rows[1]).nnz and (rows[0] != table.to_pairs()[2]).nnz


def test_the_first_format_still_opens():
    mdp = jm.load(SAMPLES / "robust-model-version-1.npz")
    assert mdp.nature == "best" and jm.bellman(mdp, STEP, LATER)[0] == pytest.approx(3.5)


def _cases(folder, has):
    cases = json.loads((folder / "uncertain" / "cases.json").read_text())
    return [(case, query) for case in cases for query in case["queries"] if has(case, query)]


def _digits(case, query):
    """How far the published number may be from the truth, by its source's own account."""
    published, note = query["published"], case.get("note", "")
    if "1e-4" in note:
        return 1e-4
    if len(str(published)) < 9 and "iterated" in query and "1e-6" in note:
        return 2e-6 * (published < 1)
    # Storm's exports have ten digits, and its own answer for the protocol stops at 1e-6.
    return published * {"storm-die.drn": 1e-9, "storm-brp.drn": 1e-7}.get(case["file"], 1e-14)


@pytest.mark.thorough
def test_published_interval_models(outside_models):
    cases = _cases(outside_models, lambda _, query: {"property", "nature"} <= set(query))
    assert len(cases) == 40
    for case, query in cases:
        pattern = r"([PR])(?:\{.*\})?(min|max|)=\? \[ ?F(?:<=(\d+))? (.*?) ?\]"
        kind, sense, within, goal = re.fullmatch(pattern, query["property"]).groups()
        sense, path = sense or "max", outside_models / "uncertain" / case["file"]
        mdp = jm.read(path, sense=sense, nature="best" if query["nature"] == sense else "worst")
        target = jm.states_where(mdp, goal)
        criterion = (
            jm.Total(target, np.inf)
            if kind == "R"
            else jm.Reach(target, within=within and int(within))
        )
        solution = jm.solve(mdp, criterion, rtol=1e-6)
        lower, upper = solution.lower[mdp.initial_state], solution.upper[mdp.initial_state]
        assert solution.converged and upper - lower <= 1e-6 * lower
        if "published" in query:
            slack = _digits(case, query)
            assert lower - slack <= query["published"] <= upper + slack, query
        if "iterated" in query:
            assert lower - 1e-10 <= query["iterated"] <= upper + 1e-10, query


def test_published_l1_model(outside_models):
    cases = _cases(outside_models, lambda case, _: "discount" in case)
    assert len(cases) == 8
    for case, query in cases:
        table = jm.read(outside_models / "uncertain" / case["file"])
        mdp = jm.robust.l1(table, query["radius"], "worst" if query["nature"] == "min" else "best")
        solution = jm.solve(mdp, jm.Discounted(case["discount"]), rtol=1e-6)
        assert solution.converged and solution.lower[0] <= query["published"] <= solution.upper[0]


def test_published_single_rows(outside_models):
    cases = _cases(outside_models, lambda case, _: "values" in case)
    assert len(cases) == 9
    for case, query in cases:
        n, rows = len(case["values"]), np.atleast_2d(case.get("p", case.get("upper")))
        every = np.resize(np.arange(len(rows)), n)
        table = jm.from_dense(rows[every, None], np.zeros((n, 1)), normalize=True)
        if "lower" in case:
            ends = (np.array(case[end])[every, None] for end in ("lower", "upper"))
            mdp = jm.robust.intervals(table, *ends, "worst" if query["nature"] == "min" else "best")
        elif "radius" in query:
            mdp = jm.robust.l1(table, query["radius"])
        else:
            mdp = jm.robust.cvar(table, query["alpha"])
        solution = jm.solve(mdp, jm.FiniteHorizon(1, terminal=np.array(case["values"], float)))
        published, first = np.atleast_1d(query["published"]), slice(len(rows))
        assert (solution.lower[first] <= published).all() and solution.converged
        assert (published <= solution.upper[first]).all()
