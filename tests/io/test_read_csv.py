"""CSV as people save it gives the same model as the clean file, or a message with the line."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from helpers.sample_files import CSV, REWARDS, assert_is_machine, numbers_of, put

import jaxmdp as jm

HEADER, BODY = CSV.split("\n", 1)
ROWS = [line.split(",") for line in BODY.split()]
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


def table(header=HEADER, states="012", actions="01"):
    rows = ([states[int(s)], actions[int(a)], states[int(t)], p, r] for s, a, t, p, r in ROWS)
    return "\n".join([header, *map(",".join, rows)]) + "\n"


NAMED = table(
    "state,action,next_state,probability,reward", ["neuf", "usé", "cassé"], ["run", "fix"]
)
VARIANTS = {
    **{
        code: NAMED.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "no final newline": CSV.strip(),
    "decimal commas": EUROPEAN,
    "excel's separator line": "sep=;\n" + EUROPEAN,
    "points between thousands": EUROPEAN.replace("1250", "1.250"),
    "spaces between thousands": EUROPEAN.replace("-1250,5", "\u22121\u00a0250,50 €"),
    "commas between thousands": CSV.replace("-1250.5", '"($1,250.50)"'),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CSV),
    "semicolons with points": CSV.replace(",", ";"),
    "tabs": CSV.replace(",", "\t"),
    "spaces alone": CSV.replace(",", "   "),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CSV),
    "spaces before quotes": re.sub(r"[^,\n]+", r' "\g<0>"', NAMED),
    "spaces": NAMED.replace(",", " , ").replace("\n", " \n"),
    "empty rows": CSV.replace("\n", "\n\n,,,,\n"),
    "blank rows": CSV.replace("\n", "\n  \n,,\n"),
    "title": "The probability of each next state, by state and action,,,,\n\n" + CSV,
    "comments": "# made by hand\n" + CSV + "# one, two, three, four, five, six\n",
    "code fence": f"```csv\n{CSV}```\n",
    "trailing minus": CSV.replace("-1.5", "1.5-"),
    "repeated header": CSV.replace("\n1,0,1", f"\n{HEADER}\n1,0,1"),
    "extra columns": re.sub(r"(?m)^(.+)$", r'x,\1,"a,\nb"', BODY).join([f",{HEADER},note\n", ""]),
    "short rows": f"{HEADER},note\n{BODY}",
    "trailing commas": HEADER + "\n" + BODY.replace("\n", ",,\n"),
    "everyday names": table("State,ACTION,Next State,Prob.,Reward (EUR)"),
    "short names": table("s,a,s',p,r"),
    "from and to": table("from,action,to,probability,reward"),
    "one-based": table(states="123", actions="12"),
    "states with gaps": table(states=["-10", "0", "500000000000"]),
    "whole numbers with decimals": table(states=["0.0", "1.0", "2.0"]),
    "names that look missing": table(states=["NA", "null", "#3"], actions=["None", "nan"]),
    "fractions and percentages": CSV.replace("0.75", "3/4").replace("0.125", "12.5%"),
    "repeated rows": CSV.replace("0,0,0,0.75,8", "0,0,0,0.25,4") + "0,0,0,0.5,10\n",
    "unsorted": "\n".join([HEADER, *reversed(BODY.split())]),
    "zero probability": CSV + "0,1,2,0,1e9\n",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_same_model(tmp_path, name):
    assert_is_machine(jm.read(put(tmp_path, "m.csv", VARIANTS[name])))


def test_names_and_action_numbers_are_kept(tmp_path):
    named = jm.read(put(tmp_path, "m.csv", VARIANTS["cp1252"])).description
    assert named.state_names == ("neuf", "usé", "cassé") and named.action_names == ("run", "fix")
    cyrillic = put(tmp_path, "m.csv", table(states="абв").encode("cp1251"))
    assert jm.read(cyrillic, encoding="cp1251").description.state_names == tuple("абв")
    with pytest.warns(UserWarning, match="encoding="):
        assert_is_machine(
            jm.read(put(tmp_path, "m.csv", table(actions=["пуск", "ремонт"]).encode("cp1251")))
        )
    numbered = jm.read(put(tmp_path, "m.csv", table(states="123", actions="37")))
    assert numbered.description.state_names == tuple("123")
    assert jm.solve(numbered, jm.Discounted(0.9)).policy.tolist() == [3, 7, 3]


def test_costs_are_minimised_unless_the_caller_says_otherwise(tmp_path):
    path = put(tmp_path, "m.csv", CSV.replace("reward", "Cost"))
    assert (jm.read(path).sense, jm.read(path, sense="max").sense) == ("min", "max")
    assert_is_machine(jm.read(path))


def test_options_settle_what_is_ambiguous(tmp_path):
    path = put(tmp_path, "m.csv", "state;action;next;p;gain;r\n0;0;0;1;1.250;5\n")
    rewards = [numbers_of(jm.read(path, "gain", decimal=mark))[1][0] for mark in ".,"]
    assert rewards == [1.25, 1250]
    path = put(tmp_path, "m.csv", "state,action,next,p,r\n0,0,0,0.5,6\n")
    assert numbers_of(jm.read(path, normalize=True)) == (1, 6)
    assert numbers_of(jm.read(path, substochastic=True)) == (0.5, 3)


def test_a_state_without_rows_is_final_with_a_warning(tmp_path):
    path = put(tmp_path, "m.csv", CSV[: CSV.index("2,0,2")])
    with pytest.warns(UserWarning, match="line 6: the state '2' has no rows") as caught:
        mdp = jm.read(path)
    assert caught[0].filename == __file__
    assert mdp.labels["deadlock"].tolist() == [False, False, True]
    assert numbers_of(mdp)[1].tolist() == [*REWARDS[:4], 0]


@pytest.mark.parametrize(
    "text, message",
    [
        (CSV.replace("0.875", "0,875"), "line 7: the cell '-2' is beyond"),
        (CSV.replace("0.875", "0.8"), "line 7: state 1, action 1: .* sum to 0.925"),
        ("title\n\n" + CSV.replace("0.875", "high"), "line 9: the probability is 'high'"),
        (VARIANTS["extra columns"].replace("0.875", "?"), "line 12: the probability is"),
        (VARIANTS["empty rows"].replace("0.125", "-0.125"), "line 22: .* probability is -0.125"),
        (CSV.replace(",-1.5", ","), "line 4: the column 'reward' is empty"),
        (CSV.replace("-1.5", "#N/A"), "line 4: the reward is '#N/A'"),
        (CSV.replace("-1.5", "inf"), "line 4: .* the reward is inf"),
        (CSV.replace("2,0,2", "2,0,1000000000000"), "line 9: the next state '1000000000000'"),
        (NAMED.replace("run,usé,0.25", "run,Usé,0.25"), "line 3: .* only in case or spaces"),
        (CSV + "Total,,,6,-1239\n", "line 11: the column 'idaction' is empty"),
        ('s,a,to,p,r\n0,0,0,1,"1,250"\n', "line 2: .* thousands separator"),
        ("s;a;to;p;r\n0;0;0;1;1.250\n", "line 2: .* thousands separator"),
        (CSV.replace("probability", "weight"), "line 1: no column for probability"),
        (CSV.replace("reward", "income"), "line 1: no column is called reward.*'income'"),
        ("s,a,to,p,reward,cost\n0,0,0,1,2,3\n", "two columns of rewards"),
        ("s,a,to,p,p,r\n0,0,0,1,1,3\n", "two columns are called 'p'"),
        (HEADER, "no rows"),
        (BODY, "needs a header"),
    ],
    ids=lambda value: "text" if "\n" in value else None,
)
def test_what_is_wrong_or_ambiguous_is_named_with_its_line(tmp_path, text, message):
    with pytest.raises(jm.ModelError, match=message):
        jm.read(put(tmp_path, "m.csv", text))


@pytest.mark.parametrize("text", [CSV, NAMED, VARIANTS["empty rows"], VARIANTS["one-based"]])
@pytest.mark.parametrize("dtype", [None, str, "category"])
def test_data_frames(text, dtype):
    frame = pd.read_csv(io.StringIO(text), dtype=dtype)
    before = frame.copy()
    assert_is_machine(jm.read(frame))
    assert_is_machine(jm.read(frame.set_index(list(frame.columns[:2]))))
    assert frame.equals(before)


def test_a_data_frames_error_names_the_row():
    frame = pd.read_csv(io.StringIO(CSV)).set_axis(range(100, 109))
    frame.loc[103, "reward"] = np.nan
    with pytest.raises(jm.ModelError, match="row 103: the column 'reward' is empty"):
        jm.read(frame)
