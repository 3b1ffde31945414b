"""The reward models and initial states of what Storm and PRISM export."""

import numpy as np
import pytest
from helpers.sample_files import numbers_of, put

import jaxmdp as jm


def drn(folder, names, first="init", action="go"):
    header = f"@type: MDP\n@parameters\n\n@reward_models\n{names}\n@nr_states\n2\n@nr_choices\n2\n"
    states = (
        f"state 0 {first}\n\taction {action}\n\t\t1 : 1\nstate 1 done\n\taction go\n\t\t1 : 1\n"
    )
    return put(folder, "m.drn", f"{header}@model\n{states}")


@pytest.mark.parametrize("first", ["init [3]", "init[3]", 'init [3] "a [1]"', '"a [1]" [3] init'])
def test_a_state_reward_after_a_label(tmp_path, first):
    mdp = jm.read(drn(tmp_path, "cost", first))
    assert np.isclose(jm.solve(mdp, jm.Total("done")).value[0], 3)
    assert set(mdp.labels) - {"a [1]"} == {"init", "done"}


@pytest.mark.parametrize(
    "first, action",
    [
        ("3 init", "go"),
        ("init (3)", "go"),
        ("init [3", "go"),
        ("[1] init [3]", "go"),
        ("init !3", "go"),
        ("init", "go 3"),
    ],
)
def test_a_reward_is_not_taken_for_a_name(tmp_path, first, action):
    with pytest.raises(jm.ModelError, match="line 1[12]"):
        jm.read(drn(tmp_path, "cost", first, action))


@pytest.mark.parametrize(
    "line, names",
    [
        ("wear fuel  ", "wear fuel rew2"),
        ("wear fuel ", "wear fuel rew2"),
        ("wear  fuel ", "wear rew1 fuel"),
        (" wear fuel ", "rew0 wear fuel"),
        (" wear fuel", "rew0 wear fuel"),
        ("  fuel", "rew0 rew1 fuel"),
    ],
)
def test_an_unnamed_reward_model_beside_named_ones(tmp_path, line, names):
    """Storm puts a space after each name, and PRISM between them."""
    path = drn(tmp_path, line, "[0, 0, 1] init", "go [100, 10, 0]")
    expected = dict(zip(names.split(), [100, 10, 1], strict=True))
    assert {name: pay[0] for name, pay in jm.read(path).description.rewards.items()} == expected
    unnamed = next(name for name in expected if name.startswith("rew"))
    assert numbers_of(jm.read(path, ""))[1][0] == expected[unnamed]


def test_names_that_cannot_be_placed_are_refused(tmp_path):
    with pytest.raises(jm.ModelError, match="expected 2 of them"):
        jm.read(drn(tmp_path, "wear fuel", "[0, 0, 1] init"))


@pytest.mark.parametrize("kind", ["mdp", "dtmc"])
def test_what_storm_exports(tmp_path, kind):
    stormpy = pytest.importorskip("stormpy")
    program = f"""{kind}
        module m x: [0..3]; [go] x<3 -> 1/4: (x'=x+1) + 3/4: true; [] x=3 -> true; endmodule
        init x<2 endinit
        label "done" = x=3;
        rewards "wear" x=1: 5; endrewards
        rewards [go] true: 2; endrewards
        rewards "fuel" [go] x=0: 7; endrewards"""
    program = stormpy.io.parse_prism_program(put(tmp_path, "m.prism", program))
    model = stormpy.build_model(program, options=stormpy.BuilderOptions(build_full=True))
    stormpy.io.export_to_drn(model, tmp_path / "m.drn")
    stormpy.io.export_to_umb(model, tmp_path / "m.umb")
    for name in ("m.drn", "m.umb"):
        for reward, values in {"": [16, 24], "wear": [20, 20], "fuel": [0, 28]}.items():
            mdp = jm.read(tmp_path / name, reward)
            found = jm.solve(mdp, jm.Total("done")).value[mdp.labels["init"]]
            assert sorted(found) == pytest.approx(values, abs=1e-5)
    assert "initial states: 2" in repr(mdp)


LISTED = "2 3 4\n0 0 1 1 skip\n0 1 0 0.5 work\n0 1 1 0.5 work\n1 0 1 1 rest\n"
IN_ROWS = "2 3 4\n0 1:1 skip\n0 0.5:0 0.5:1 work\n1 1:1 rest\n"


@pytest.mark.parametrize(
    "transitions, rewards, expected",
    [
        (IN_ROWS, "2 3 2\n0\n0 3:0 3:1\n1\n", [0, 3, 0]),
        (LISTED, "2 3 2\n0 5:1\n0 4:1\n1\n", [5, 2, 0]),
        (IN_ROWS, "2 3 0\n0\n0\n1\n", [0, 0, 0]),
        ("3 3\n0\n1 0.5:0 0.5:2\n2 1:2\n", "3 1\n0\n1 8:2\n2\n", [0, 4, 0]),
        ("2 3\n0 1 0.25 a\n0 1 0.75 b\n1 1 1\n", "2 2\n0 1 4 a\n0 1 8 b\n", [7, 0]),
        (
            "S1 = sparse(2,2);\nS2 = sparse(2,2);\nS1(1,2)=1;\nS2(1,1)=0.5;\nS2(1,2)=0.5;\n"
            "S1(2,2)=1;\n",
            "C11 = sparse(2,2);\nC12 = sparse(2,2);\nC12(1,2)=6;\n",
            [0, 3, 0],
        ),
    ],
)
def test_forms_of_transition_rewards(tmp_path, transitions, rewards, expected):
    put(tmp_path, "m.trew", rewards)
    assert numbers_of(jm.read(put(tmp_path, "m.tra", transitions)))[1].tolist() == expected


@pytest.mark.parametrize(
    "rewards, message",
    [
        ("2 3 2\n0 3:0 3:1\n1\n", "line 2: .* one line for each of its choices"),
        ("2 3 3\n0\n0 3:0 3:1\n1\n", "truncated"),
        ("2 3 1\n0 3:0\n0\n1\n", "line 2: .* a transition that the model does not have"),
        ("2 3 2\n0 0 1 3\n0 0 1 4\n", "line 3: .* second reward"),
    ],
)
def test_rewards_that_do_not_fit(tmp_path, rewards, message):
    put(tmp_path, "m.trew", rewards)
    with pytest.raises(jm.ModelError, match=message):
        jm.read(put(tmp_path, "m.tra", IN_ROWS))


def test_a_chain_as_matlab_statements(tmp_path):
    put(
        tmp_path,
        "m.lab",
        "l_init=sparse(2,1);\nl_done=sparse(2,1);\n\nl_init(2)=1;\nl_done(1)=1;\n",
    )
    put(tmp_path, "m.sta", "% (x,b)\nstates=[\n0,true\n1,false\n];\n")
    put(tmp_path, "m.srew", "c1 = sparse(2,1);\nc1(2)=2.5;\n")
    put(tmp_path, "m.trew", "C1 = sparse(2,2);\n")
    text = "P = sparse(2,2);\nP(1,1)=1;\nP(2,1)=0.25;\nP(2,2)=0.75;\n"
    mdp = jm.read(put(tmp_path, "m.tra", text))
    assert mdp.initial_state == 1 and mdp.description.state_names == ("(0,true)", "(1,false)")
    assert jm.solve(mdp, jm.Total("done")).value[1] == pytest.approx(10)
    with pytest.raises(jm.ModelError, match="continuous-time"):
        jm.read(put(tmp_path, "m.tra", text.replace("P", "R")))
