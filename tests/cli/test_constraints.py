"""Limits on the command line."""

import json

import pytest

from jaxmdp.cli import main

# State 0 may earn 1 and burn 2, stay idle, or leave for good.
MODEL = """@type: MDP
@parameters

@reward_models
gain fuel
@nr_states
2
@nr_choices
4
@model
state 0 [0, 0] init home
\taction work [1, 2]
\t\t0 : 1
\taction idle [0, 0]
\t\t0 : 1
\taction leave [0, 0]
\t\t1 : 1
state 1 [0, 0]
\taction rest [0, 0]
\t\t1 : 1
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    (tmp_path / "m.drn").write_text(MODEL)
    monkeypatch.chdir(tmp_path)

    def run(words, code=0):
        assert main(["solve", "m.drn", "--reward", "gain", *words.split()]) == code
        return capsys.readouterr()

    return run


def test_limits_on_a_reward_model_and_on_a_label(run, tmp_path):
    words = "--average --at-most fuel=0.5 --at-least home=0.9999"
    found = json.loads(run(f"{words} --json --out p.csv").out)
    assert found["lower"] <= 0.25 <= found["upper"] and found["converged"]
    fuel, home = found["limits"]
    assert fuel["proven"] <= 0.5 and home["proven"] >= 0.9999
    assert fuel["multiplier"] == pytest.approx(0.5)
    assert "work" in (tmp_path / "p.csv").read_text()
    assert "step  state" in run("--horizon 2 --at-most fuel=1").out


def test_a_draw_at_the_start_is_listed(run):
    assert "draw  state" in run("--average --at-most home=0.5").out


def test_intervals_are_refused(run, tmp_path):
    (tmp_path / "m.drn").write_text(MODEL.replace(": 1", ": [1, 1]"))
    assert "robust" in run("--discount 0.5 --at-most home=1", 2).err


def test_impossible_and_malformed_limits(run):
    assert "infeasible" in run("--discount 0.5 --at-most fuel=-1", 3).out
    assert "NAME=NUMBER" in run("--average --at-most fuel", 2).err
    assert "gain, fuel" in run("--average --at-most oil=1", 2).err
    assert "--reach" in run("--reach home --at-most fuel=1", 2).err
