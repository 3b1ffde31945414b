"""DRN, PRISM explicit, UMB and PETSc files: what is kept, and what is refused."""

import bz2
import gzip
import lzma
import re
import shutil
from fractions import Fraction

import numpy as np
import pytest
from helpers.sample_files import (
    CSV,
    DRN,
    PEXP,
    PRISM_PARTS,
    REWARDS,
    SAMPLES,
    TRA,
    TRANSITIONS,
    assert_is_machine,
    numbers_of,
    petsc,
    put,
    umb,
)

import jaxmdp as jm

WHOLE = {"csv": CSV.encode(), "drn": DRN.encode(), "pexp": PEXP.encode(), "umb": umb()}


@pytest.mark.parametrize(
    "compress", [bytes, gzip.compress, lzma.compress, lambda data: bz2.compress(data, 1)]
)
@pytest.mark.parametrize("kind", WHOLE)
def test_format_and_compression_are_told_from_the_contents(tmp_path, kind, compress):
    assert_is_machine(jm.read(put(tmp_path, "model", compress(WHOLE[kind]))))


@pytest.mark.parametrize("name", ["machine.drn", "machine.tra", "pexp"])
def test_labels_names_and_reward_models_are_kept(tmp_path, name):
    path = put(tmp_path, "m.pexp", PEXP) if name == "pexp" else SAMPLES / name
    mdp = jm.read(path)
    assert_is_machine(mdp)
    labels = {name: np.flatnonzero(mask).tolist() for name, mask in mdp.labels.items()}
    assert labels == {"init": [0], "up": [0, 1], "worn out": [1], "broken": [2]}
    assert mdp.initial_state == 0
    assert mdp.description.state_names[2] in ("wear=2", "(2)")
    assert mdp.description.name_actions(np.array([0, 1, 0])) == ["run", "repair", "0"]
    assert list(mdp.description.rewards) == ["profit", "steps"]
    steps = jm.read(path, "steps", "min")
    assert steps.sense == "min" and (numbers_of(steps)[1] == 1).all()
    assert_is_machine(steps.replace(rewards=steps.description.rewards["profit"]))
    with pytest.raises(jm.ModelError, match="no reward model 'time'.*'profit', 'steps'"):
        jm.read(path, "time")


@pytest.mark.parametrize(
    "text",
    [
        DRN.replace("\n", "\r\n"),
        "\ufeff" + DRN,
        DRN.replace("\t", "").replace(" : ", ":"),
        DRN.replace("@nr_choices\n6\n", ""),
        DRN.replace("profit steps ", ""),
        DRN.replace("\t\t0 : 0.75", "\t\t0 : 0.5\n\n// twice\n\t\t0 : 0.25"),
        DRN.replace("0.75", "$p")
        .replace("[6,", "[$r,")
        .replace("@model", "@placeholders\n$p : 3/4\n$r : 6\n@model"),
    ],
)
def test_drn_spellings(tmp_path, text):
    assert_is_machine(jm.read(put(tmp_path, "m.drn", text)))


def test_long_fractions_are_correctly_rounded(tmp_path):
    top, bottom = 3**700 + 1, 3**701
    path = put(tmp_path, "m.drn", DRN.replace("-1250.5", f"-{top}/{bottom}"))
    assert numbers_of(jm.read(path))[1][-1] == float(Fraction(-top, bottom))


def test_prism_row_form_and_chains(tmp_path):
    rows = "3 6 9\n0 0.75:0 0.25:1 run\n0 1:0\n1 1/2:1 0.5:2\n1 0.875:0 0.125:1\n2 1:2\n2 1:0 x\n"
    assert (numbers_of(jm.read(put(tmp_path, "rows.tra", rows)))[0] == TRANSITIONS).all()
    put(tmp_path, "chain.trew", "2 1\n0 1 8\n")
    for text in ("2 3\n0 0 0.75\n0 1 0.25 a\n1 1 1\n", "2 3\n0 0.75:0 0.25:1\n1 1:1\n"):
        transitions, rewards = numbers_of(jm.read(put(tmp_path, "chain.tra", text)))
        assert transitions.tolist() == [[0.75, 0.25], [0, 1]] and rewards.tolist() == [2, 0]


def test_a_deadlock_loops_and_is_labelled(tmp_path):
    put(tmp_path, "m.trew", "4 2 2\n0 0 1 5\n2 0 3 7\n")
    mdp = jm.read(put(tmp_path, "m.tra", "4 2 2\n0 0 1 1 a\n2 0 3 1 b\n"))
    transitions, rewards = numbers_of(mdp)
    assert transitions.argmax(1).tolist() == [1, 1, 3, 3] and rewards.tolist() == [5, 0, 7, 0]
    assert mdp.labels["deadlock"].tolist() == [False, True, False, True]
    assert mdp.description.name_actions(np.zeros(4, int)) == ["a", "0", "b", "0"]


def test_storms_dialect(tmp_path):
    put(tmp_path, "m.lab", "#DECLARATION\ninit broken unused\n#END\n1 init\n2 broken\n")
    put(tmp_path, "m.profit.state.rew", "0 1\n")
    put(tmp_path, "m.profit.trans.rew", (SAMPLES / "machine1.trew").read_text().split("8\n")[1])
    mdp = jm.read(put(tmp_path, "m.tra", "mdp\n" + TRA.split("9\n")[1]), "profit")
    assert_is_machine(mdp)
    assert mdp.initial_state == 1 and not mdp.labels["unused"].any()


def test_companions_of_another_model_are_left_alone(tmp_path):
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    put(tmp_path, "machine1.tra", TRA)
    assert list(jm.read(tmp_path / "machine.tra").description.rewards) == ["steps"]
    named = [tmp_path / "machine1.srew", tmp_path / "machine1.trew"]
    assert_is_machine(jm.read(tmp_path / "machine.tra", companions=named))


@pytest.mark.parametrize("rational", [False, True])
def test_umb(tmp_path, rational):
    mdp = jm.read(put(tmp_path, "m.umb", umb(rational=rational)), "profit")
    assert_is_machine(mdp)
    assert mdp.labels["worn out"].tolist() == [False, True, False] and mdp.initial_state == 0
    assert mdp.description.name_actions(np.array([0, 1, 0])) == ["run", "repair", "run"]


def test_an_archive_is_never_extracted(tmp_path, monkeypatch):
    (folder := tmp_path / "inner").mkdir()
    monkeypatch.chdir(folder)
    path = put(folder, "m.umb", umb(members={"../outside": np.zeros(1)}))
    assert_is_machine(jm.read(path))
    assert sorted(tmp_path.rglob("*")) == [folder, path]


@pytest.mark.filterwarnings("error")
def test_petsc(tmp_path):
    path = put(tmp_path, "Plant_P_3.bin", petsc(TRANSITIONS))
    with pytest.raises(jm.ModelError, match="found no costs"):
        jm.read(path)
    costs = petsc(REWARDS.reshape(3, 2))
    with pytest.warns(UserWarning, match='usually costs, so pass sense="min"') as caught:
        assert_is_machine(jm.read(path, companions=[put(tmp_path, "costs", costs)]))
    assert caught[0].filename == __file__
    put(tmp_path, "Plant_g_3.bin", costs)
    assert_is_machine(jm.read(path, sense="min"))


@pytest.mark.parametrize(
    "contents, message",
    [
        (DRN.replace("MDP", "CTMC"), "line 2: continuous-time"),
        (DRN.replace("MDP", "Markov automaton"), "continuous-time"),
        (DRN.replace("state 1 ", "state 1 !2 "), "continuous-time"),
        (DRN.replace("MDP", "POMDP"), "partially observable"),
        (DRN.replace("state 1 ", "state 1 {0} "), "partially observable"),
        (DRN.replace("@parameters\n", "@parameters\np q"), "parametric"),
        (DRN.replace("0.875", "[0.9, 0.8]"), r"line 25: .* interval is \[0.9, 0.8\]"),
        (DRN.replace("0.875", "[0.7, 0.8]"), "line 25: .* no distribution lies"),
        (DRN.replace("0.875", "[0.8, 0.9"), "line 25: .* expected an interval"),
        (TRA.replace("MDP", "CTMC"), "continuous-time"),
        (TRA.replace("3 6 9", "3 6 9 2"), "partially observable"),
        (TRA.replace("0.875", "[0.8,x]"), "line 8: .* expected a number"),
        (TRA.replace("0.875", "1-p"), "parametric"),
        ("ctmc\n0 1 3\n1 0 2\n", "continuous-time"),
        (umb({"time": "stochastic"}), "continuous-time"),
        (umb({"#observations": 2}), "partially observable"),
        (umb({"#players": 2}), "game"),
        (umb({"branch-probability-type": {"type": "double-interval"}}), "interval"),
        (DRN.replace("states\n3", "states\n1000000000000"), "1000000000000.* lists 3"),
        (TRA.replace("3 6 9", "1000000000000 6 9"), "claims 1,000,000,000,000 states"),
        ("mdp\n0 0 2000000000 1\n", "claims 2,000,000,001 states"),
        (umb({"#states": 10**12}), "claims 1,000,000,000,000 states"),
        (umb({"#branches": 10**12}), "cannot be right"),
        (petsc(TRANSITIONS)[:4] + b"\x7f" * 12, "header claims"),
        (DRN.replace("0.875", "0.775"), "line 25: state 'wear=1', action 1: .* sum to 0.9,"),
        (DRN.replace("2 : 1", "3 : 1"), "line 30: the next state is '3'; expected 0 to 2"),
        (DRN.replace("state 1", "state 2"), "line 19: .* out of order"),
        (DRN.replace("[3, 0]", "[3]"), "line 21: .* expected 2 of them"),
        (DRN.replace("[3, 0]", "[nan, 0]"), "action 0: the reward is nan"),
        (DRN[: DRN.rindex("\t\t")], "line 31: .* has no transition"),
        (TRA.replace("2 1 0 1", "2 2 0 1"), "line 11: the choices of state '2' skip"),
        (TRA[: TRA.rindex("2 1")], "line 2: .* truncated"),
        (umb()[:4096], "truncated"),
        (b"PK\x03\x04", "Excel"),
        ("STATES 1\nTRANSITIONS 1\n1 1 1\n", "MRMC"),
        ("\n\n", "empty"),
    ],
    ids=lambda value: "file" if len(value) > 60 else None,
)
def test_refusals_name_the_cause(tmp_path, contents, message):
    with pytest.raises(jm.ModelError, match=message):
        jm.read(put(tmp_path, "model", contents))


def test_expansion_is_limited(tmp_path):
    path = put(tmp_path, "m.gz", gzip.compress(bytes(2**22)) * 2**10)
    with pytest.raises(jm.ModelError, match="limit of 1,000,000 bytes.*max_bytes"):
        jm.read(path, max_bytes=10**6)
    path = put(tmp_path, "m.gz", gzip.compress(bytes(2**22)) * 40)
    with pytest.raises(jm.ModelError, match="limit of 134,217,728 bytes"):
        jm.read(path)


def mutate(data, random):
    """Cut, change, drop, repeat or insert bytes, or replace a word."""
    start = random.integers(len(data.rstrip(b"\0")))
    end = start + random.integers(1, 20)
    odd = [b"", b"-1", b"nan", b"1e999", b"9" * 30, b"1/0", b'"', b"[", b":", b"\xff", b"\n", b"0"]
    word, words = odd[random.integers(len(odd))], list(re.finditer(rb"[\w.]+", data))
    match = words[random.integers(len(words))]
    return [
        data[:start],
        data[:start] + random.bytes(1) + data[start + 1 :],
        data[:start] + data[end:],
        data[:end] + data[start:],
        data[:start] + word + data[start:],
        data[: match.start()] + word + data[match.end() :],
    ][random.integers(6)]


MUTATED = {
    **{name: (name, None) for name in ("machine.csv", "machine.drn")},
    **dict.fromkeys(PRISM_PARTS, ("machine.tra", None)),
    "m.pexp": ("m.pexp", PEXP.encode()),
    "m.umb": ("m.umb", umb(rational=True)),
    "m.drn.gz": ("m.drn.gz", gzip.compress(DRN.encode(), mtime=0)),
    "m.csv.xz": ("m.csv.xz", lzma.compress(CSV.encode())),
    "m.csv": ("m.csv", CSV.replace(",", ";").replace(".", ",").encode("utf-16")),
    "P.bin": ("P.bin", petsc(TRANSITIONS)),
    "g.bin": ("P.bin", petsc(REWARDS.reshape(3, 2))),
}
MUTATIONS = 50


@pytest.mark.filterwarnings("ignore:.*(taken as final|no sense)", "error::RuntimeWarning")
@pytest.mark.parametrize("name", MUTATED)
def test_damage_gives_a_valid_model_or_a_model_error(tmp_path, name):
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    for other in ("P.bin", "g.bin"):
        put(tmp_path, other, MUTATED[other][1])
    main, data = MUTATED[name]
    data, random, refused = data or (SAMPLES / name).read_bytes(), np.random.default_rng(7), 0
    for _ in range(MUTATIONS):
        put(tmp_path, name, mutate(data, random))
        try:
            transitions, rewards = numbers_of(jm.read(tmp_path / main))
        except jm.ModelError as error:
            assert str(tmp_path) in str(error) and "\n" not in str(error)
            refused += 1
        else:
            assert np.allclose(transitions.sum(1), 1) and np.isfinite(rewards).all()
    assert refused > MUTATIONS / 5


@pytest.mark.parametrize(
    "expression, states",
    [
        ("up", [0, 1]),
        ("worn out", [1]),
        ('up & !"worn out"', [0]),
        ("broken | up & init", [0, 2]),
        ("(broken | up) & !!init", [0]),
        ("true & !wear=1", [0, 2]),
    ],
)
def test_label_expressions(expression, states):
    mdp = jm.read(SAMPLES / "machine.drn")
    assert np.flatnonzero(jm.states_where(mdp, expression)).tolist() == states


@pytest.mark.parametrize("expression", ["", "down", "up &", "(up", "up up", 'up "', "(" * 5000])
def test_bad_label_expressions(expression):
    with pytest.raises(jm.ModelError):
        jm.states_where(jm.read(SAMPLES / "machine.drn"), expression)


def test_outside_dialects_are_read_or_refused_by_name(outside_models):
    folder = outside_models / "dialects"
    with pytest.raises(jm.ModelError, match="interval"):
        jm.read(folder / "robot.umb")
    with pytest.raises(jm.ModelError, match="idoutcome"):
        jm.read(folder / "riverswim-outcomes.csv")
    assert jm.read(folder / "riverswim-outcomes.csv", outcome=3).n_states == 20
    assert jm.read(folder / "mdp-deadlocks.tra").labels["deadlock"].sum() == 3
    assert jm.read(folder / "wlan0-2-2.umb").pair_shape == (59,)

    def rows(path):
        return sorted(numbers_of(jm.read(path))[0].round(12).tolist())

    for name in ("robot.prism.exact.tra", "robot.prism.rows.tra"):
        assert rows(folder / name) == rows(outside_models / "robot.tra")
    drn, tra = jm.read(folder / "two_dice.drn"), jm.read(folder / "two_dice.tra")
    assert drn.pair_shape == tra.pair_shape == (254,)
    assert drn.labels["seven"].sum() == tra.labels["seven"].sum() > 0
    # The dialect's files pay for each flip twice: once by state and once by transition.
    assert numbers_of(tra)[1].sum() == 2 * numbers_of(drn)[1].sum()
