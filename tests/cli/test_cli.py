"""The command line, called in this process."""

import csv
import json
import math
import shlex
import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path
from unittest import mock

import pytest
from conftest import OUTSIDE_MODELS
from helpers.sample_files import CSV, DRN, REWARDS, SAMPLES, TRANSITIONS, petsc, put

import jaxmdp as jm
from jaxmdp.cli import main

# The machine at discount 9/10, run until worn and then repaired, by Cramer's rule.
VALUES = [Fraction(4610, 89), Fraction(3890, 89), Fraction(0)]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder of samples, expect an exit code, and return both outputs."""
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(command, code=0):
        found = main(shlex.split(command))
        output = capsys.readouterr()
        assert found == code, output.err
        return output

    return run


def strict_json(output):
    return json.loads(output.out, parse_constant=pytest.fail)


def read_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_printed_bounds_hold(run):
    output = run("solve machine.csv --discount 0.9")
    assert "converged" in output.out and not output.err
    rows = [line.split() for line in output.out.splitlines()[-3:]]
    for (_, value, lower, upper, _), exact in zip(rows, VALUES, strict=True):
        assert Fraction(lower) <= exact <= Fraction(upper) and abs(Fraction(value) - exact) < 1e-6
    assert [row[-1] for row in rows] == ["0", "1", "0"]
    output = run("solve machine.drn --discount 0.9 --rows 1").out
    assert "wear=0 has value 51.79775" in output and "0 run" in output and "2 more rows" in output


@pytest.mark.parametrize(
    "options, value",
    [
        ("--average", 5),
        ("--average 'worn out'", 2 / 7),
        ("--reach broken --min", 0),
        ("--reach broken", 1),
        ("--reach broken --avoid 'up & !init'", 0),
        ("--total broken --reward steps --min --missed inf", 6),
        ("--total broken --reward steps", "inf"),
        ("--total broken --missed -inf --min", "-inf"),
        ("--horizon 2 --discount 0.5", 10),
        ("--horizon 0", 0),
        ("--reach broken --horizon 3", 9 / 32),
        ("--discount 0.9 --solver value-iteration --rtol 1e-9 --tol 1e-9", 4610 / 89),
        ("--discount 0.9 --state 'worn out'", 3890 / 89),
    ],
)
def test_criteria(run, options, value):
    data = strict_json(run(f"solve machine.tra {options} --json"))
    assert data["result"]["value"] == pytest.approx(value, abs=1e-6)
    assert data["converged"] and len(data["value"]) == 3


def test_an_option_may_come_before_the_model(run):
    assert strict_json(run("solve --json --average machine.csv"))["value"][0] == pytest.approx(5)


def test_no_convergence_has_its_own_code_and_still_reports(run):
    output = run("solve machine.csv --discount 0.9 --max-iterations 1 --json", 3)
    data = strict_json(output)
    assert data["status"] == "max_iterations" and "--max-iterations" in output.err
    assert data["lower"][0] <= VALUES[0] <= data["upper"][0]


def test_files_are_written(run, tmp_path):
    put(
        tmp_path,
        "odd.csv",
        CSV.replace("\n0,", "\n=$a^$\x1b,")
        .replace(",0,0.", ",=$a^$\x1b,0.")
        .replace(",0,1,-", ",=$a^$\x1b,1,-"),
    )
    assert "\x1b" not in run("solve odd.csv --discount 0.9 --out o.csv").out
    first = read_rows("o.csv")[0]
    assert first["state"] == "'=$a^$\x1b" and Fraction(first["lower"]) <= VALUES[0]
    output = run("solve machine.csv --discount 0.9 --out o.json --json")
    assert Path("o.json").read_text() == output.out
    run("solve model-version-1.npz --discount 0.9 --out o.npz --checkpoint run")
    assert jm.load("o.npz").policy.tolist() == [0, 1, 0] and Path("run").exists()
    run("solve model-version-1.npz --discount 0.9 --checkpoint run")
    run("solve model-version-1.npz --discount 0.8 --checkpoint run", 2)
    run("solve machine.drn --horizon 2 --out o.csv")
    assert [read_rows("o.csv")[1][f"action_{step}_name"] for step in (0, 1)] == ["run", "run"]
    pytest.importorskip("matplotlib")
    run("solve odd.csv --discount 0.9 --plot o.png")
    assert Path("o.png").read_bytes().startswith(b"\x89PNG")


def test_problems_by_name(run):
    data = strict_json(run("solve forest --json fire=0.1 ages=3"))
    assert data["value"] == pytest.approx([26.244, 29.484, 33.484])
    data = strict_json(run("info forest ages=5 --json"))
    assert data["n_states"] == data["parameters"]["ages"] == 5


def test_info(run):
    data = strict_json(run("info machine.tra --json"))
    assert (data["n_states"], data["n_pairs"], data["n_transitions"]) == (3, 6, 9)
    assert data["labels"]["up"] == 2 and data["reward_models"]["profit"] == [-1250.5, 7]
    assert "worn out (1)" in run("info machine.drn").out


def test_sweeps(run):
    data = strict_json(run("sweep machine.drn --discount 0:0.9:4 --json --out s.csv"))
    assert data["parameters"] == {"discount": [0, 0.3, 0.6, 0.9]}
    assert data["members"][0]["value"] == pytest.approx([7, 3, 0])
    assert data["members"][3]["value"] == pytest.approx(list(map(float, VALUES)), abs=1e-6)
    assert len(rows := read_rows("s.csv")) == 12 and rows[10]["action_name"] == "repair"
    output = run("sweep machine.drn --discount 0.3,0.6,0.9,1", 3)
    assert "51.79775" in output.out and "3 of 4 converged" in output.out
    pytest.importorskip("matplotlib")
    assert "26.244" in run("sweep forest fire=0.1,0.2 --plot s.svg").out
    assert "<svg" in Path("s.svg").read_text()


@pytest.mark.parametrize(
    "command, message",
    [
        ("", "give a command"),
        ("solve --discount 0.9", "give a model"),
        ("solve machine.csv", "give a criterion"),
        ("solve absent.csv --average", "no such file"),
        ("solve . --average", "directory"),
        ("solve forst", "did you mean forest"),
        ("solve forest age=3", "no parameter age"),
        ("solve forest ages=2.5", "whole number"),
        ("solve machine.csv --discount high", "give a number"),
        ("solve machine.csv --discount 0,9", "decimal point"),
        ("solve machine.csv --discount 1 --out o.csv", "--average"),
        ("solve machine.csv --discount 0.9 --average", "does not go with"),
        ("solve machine.csv --discount 0.9 --tol -1", "tol is -1"),
        ("solve machine.csv --discount 0.9 --quick", "--quick"),
        ("solve machine.csv --average --avoid 1", "needs --reach"),
        ("solve machine.csv --horizon -1", "--horizon"),
        ("solve machine.csv --horizon 1 --total", "--horizon does not go with --total"),
        ("solve machine.csv --average --out machine.csv", "overwrite"),
        ("solve machine.csv --average --out absent/o.csv", "folder"),
        ("solve machine.csv --average --out o.xlsx", "must end in"),
        ("solve machine.drn --reach gone --out o.csv", "no label or state 'gone'"),
        ("solve machine.drn --average --reward time", "'profit', 'steps'"),
        ("solve machine.lab --average", "companion"),
        ("info solution-version-1.npz", "not a model"),
        ("sweep machine.csv --discount 0.9", "nothing varies"),
    ],
)
def test_bad_input_gives_one_line_and_no_file(run, tmp_path, command, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    output = run(command, 2)
    assert not output.out and output.err.count("\n") == 1 and message in output.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_remedies_name_options(run, tmp_path):
    put(tmp_path, "short.csv", CSV.replace("0.75", "0.7"))
    assert "pass --normalize" in run("info short.csv", 2).err
    run("info short.csv --normalize")
    put(tmp_path, "moves.csv", "s,a,to,p\nx,go,x,1\n")
    put(tmp_path, "pay.csv", "state,reward\nx,1\n")
    assert "by --companion, or choose one with --reward" in run("info moves.csv", 2).err
    run("info moves.csv --companion pay.csv")
    put(tmp_path, "P.bin", petsc(TRANSITIONS))
    put(tmp_path, "g.bin", petsc(REWARDS.reshape(3, 2)))
    assert "pass --min, or --max" in run("solve P.bin --discount 0.5").err
    assert not run("solve P.bin --discount 0.5 --min").err and not run("info P.bin").err


@pytest.mark.parametrize("engine", ["host", "xla"])
def test_the_engine_can_be_pinned(run, monkeypatch, engine):
    monkeypatch.setattr(jm, "solve", solve := mock.Mock(wraps=jm.solve))
    data = strict_json(run(f"solve machine.csv --discount 0.9 --engine {engine} --json"))
    assert solve.call_args.kwargs["engine"] == engine
    assert data["lower"][0] <= VALUES[0] <= data["upper"][0]


def test_all_the_initial_states_are_reported(run, tmp_path):
    put(tmp_path, "two.drn", DRN.replace('up "worn', 'init up "worn'))
    output = run("solve two.drn --discount 0.9").out
    assert "wear=0, wear=1 have values from 43.70786" in output and "to 51.79775" in output
    assert strict_json(run("info two.drn --json"))["initial_states"] == [0, 1]


def test_grids_are_read_and_written_in_their_values(run):
    output = run("solve queue lengths=5 rates=3 --state length=2 --out o.csv").out
    assert "(length=2) has value" in output
    rates = jm.problems.queue(lengths=5, rates=3).actions.coordinates["service"]
    assert all(
        float(row["action.service"]) == rates[int(row["action"])] for row in read_rows("o.csv")
    )


@pytest.mark.parametrize("command", ["", "solve", "info", "sweep"])
def test_help_has_examples(run, command):
    assert f"examples:\n  jaxmdp {command}" in run(f"{command} --help").out


@pytest.mark.thorough
def test_as_a_module():
    command = [sys.executable, "-m", "jaxmdp", "info", "absent.csv"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=SAMPLES.parents[1])
    assert (done.returncode, done.stderr) == (
        2,
        "jaxmdp: error: absent.csv: there is no such file\n",
    )


CASES = OUTSIDE_MODELS / "cases.json"


@pytest.mark.parametrize(
    "case",
    json.loads(CASES.read_text()) if CASES.exists() else [],
    ids=lambda case: f"{case['file']}-{case['criterion']}-{case['sense']}",
)
def test_outside_cases(outside_models, capsys, case):
    criterion, target = case["criterion"], case.get("target_label")
    arguments = ["solve", str(outside_models / case["file"]), f"--{case['sense']}", "--json"]
    if criterion == "discounted":
        arguments += ["--discount", str(case["discount"])]
    else:
        arguments += [f"--{criterion}", *[target] * bool(target)]
    arguments += ["--missed", "inf"] * (criterion == "total")
    for key, option in (("avoid_label", "--avoid"), ("reward_model", "--reward")):
        arguments += [option, case[key]] if case.get(key) else []
    # At discount 0.999, float64 cannot prove 1e-9 for a state whose value is 0.
    arguments.append("--tol=1e-6" if criterion == "discounted" else "--tol=1e-9")
    assert main([*arguments, "--rtol=1e-6", "--max-iterations=5000"]) == 0
    data, state = strict_json(capsys.readouterr()), case["initial_state"]
    assert data["n_states"] == case["states"] and data["initial_state"] in (state, None)
    value, lower, upper = (float(data[name][state]) for name in ("value", "lower", "upper"))
    reference = float(case["value"])
    assert value == pytest.approx(reference, rel=1e-6)
    # A reference without an exact value has its own rounding.
    slack = 0 if "value_exact" in case else 1e-11
    assert lower <= reference * (1 + slack) and reference * (1 - slack) <= upper


@pytest.mark.thorough
def test_a_problem_that_takes_a_discount_is_built_with_it(run):
    words = "life_cycle steps=1 wealth_points=2 income_points=1 choices=1 discount=0.5 --json"
    # With no wealth, the one step consumes a wage of 1.
    assert strict_json(run(f"solve {words}"))["value"][0] == pytest.approx(-1)
    # With one level of capital the value is about the logarithm of a constant consumption.
    for member in strict_json(run("sweep growth capital_points=1 discount=0.5,0.6 --json"))[
        "members"
    ]:
        capital = (member["parameters"]["discount"] / 3) ** 1.5 / 2
        assert member["value"][2] == pytest.approx(math.log(capital ** (1 / 3) - capital), abs=2e-3)
    assert "--discount 0.5" in run("info growth capital_points=1 discount=0.5").out
