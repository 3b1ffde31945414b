"""Tables from R, workbooks and Parquet files, and rewards in a table of their own."""

import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers.sample_files import CSV, REWARDS, SAMPLES, assert_is_machine, numbers_of, put

import jaxmdp as jm

HALF = jm.Discounted(0.5)
FRAME = pd.read_csv(io.StringIO(CSV))
HEADER = ["From State", "Action", "To state", "Prob.", "Reward (EUR)"]
ROWS = FRAME.astype(object).to_numpy().tolist()
MOVES = "state,action,next_state,probability\nx,go,y,0.5\nx,go,x,0.5\nx,stay,x,1\ny,go,y,1\n"


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def edited(data, old, new):
    """A workbook with some of its XML replaced."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(buffer, "w", 8) as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return buffer.getvalue()


def with_merged_cells():
    buffer = io.BytesIO()
    FRAME.set_index(["idstatefrom", "idaction"]).to_excel(buffer, engine="openpyxl")
    return buffer.getvalue()


BOOK = workbook(model=[HEADER, *ROWS])
PARQUET = FRAME.to_parquet()


def test_headings_of_an_r_data_frame(tmp_path):
    frame = pd.DataFrame(
        {"action": ["go"], "start.state": "a", "end.state": "a", "probability": 1.0, "reward": 1.0}
    )
    assert np.isclose(jm.solve(jm.read(frame), HALF).value[0], 2)
    with pytest.raises(jm.ModelError, match="wildcard"):
        jm.read(frame.assign(**{"start.state": "*"}))
    headings = '"start.state" "action" "end.state" "probability" "Reward..EUR."\n'
    lines = [f'"{n}" {line}' for n, line in enumerate(CSV.replace(",", " ").splitlines()[1:], 1)]
    assert_is_machine(jm.read(put(tmp_path, "m.txt", headings + "\n".join(lines))))


@pytest.mark.parametrize(
    "tables, expected",
    [
        (["state,reward\nx,3\ny,1\n"], [3, 3, 1]),
        (["Pay by state\n\nReward;State\n1,5;y\n"], [0, 0, 1.5]),
        (["action,state,r\nstay,x,2\ngo,y,5\nstay,y,0\n"], [0, 2, 5]),
        (["from,action,to,reward\nx,go,y,8\ny,go,x,9\n"], [4, 0, 0]),
        (["start.state,end.state,value\nx,x,6\n"], [3, 6, 0]),
        (["next_state,reward\ny,2\n"], [1, 0, 2]),
        (["state,reward\nx,3\n", "action,reward\ngo,-1\n"], [2, 3, -1]),
    ],
)
def test_rewards_in_a_second_file(tmp_path, tables, expected):
    companions = [put(tmp_path, f"{n}.csv", text) for n, text in enumerate(tables)]
    mdp = jm.read(put(tmp_path, "m.csv", MOVES), companions=companions)
    assert numbers_of(mdp)[1].tolist() == expected and mdp.sense == "max"


@pytest.mark.parametrize("first", [0, 1])
def test_rewards_by_number_add_to_the_tables_own(first):
    frame = FRAME.assign(idstatefrom=FRAME.idstatefrom + first, idstateto=FRAME.idstateto + first)
    pay = pd.DataFrame({"state": [2.0 + first, first], "reward": [1, 10]})
    rewards = numbers_of(jm.read(frame, companions=pay))[1]
    np.testing.assert_array_equal(rewards, REWARDS + [10, 10, 0, 0, 1, 1])


def test_a_second_file_of_costs_is_minimised(tmp_path):
    pay = put(tmp_path, "pay.csv", "state,cost,fuel\nx,3,7\n")
    moves = put(tmp_path, "m.csv", MOVES)
    assert jm.solve(jm.read(moves, companions=[pay]), HALF).value[0] == pytest.approx(4)
    assert numbers_of(jm.read(moves, "fuel", companions=[pay]))[1].tolist() == [7, 7, 0]
    with pytest.raises(jm.ModelError, match="one is a cost and one a reward"):
        jm.read(FRAME, companions=[pay])


@pytest.mark.filterwarnings("ignore:.*taken as final")
@pytest.mark.parametrize(
    "text, message",
    [
        ("state,reward\nx,3\nX,1\n", "line 3: the transitions have no state 'X'"),
        ("state,move,reward\nx,go,3\nx,stay,1\n", "line 3: a second row for the same state"),
        ("state,action,reward\ny,stay,3\n", "line 2: .* never be paid"),
        ("state,reward\nend,3\n", "line 2: .* never be paid"),
        ("state,income\nx,3\n", "no column is called reward"),
        ("x,3\n", "header such as state,reward"),
        (MOVES, "holds rewards alone"),
    ],
)
def test_a_second_file_that_does_not_fit(tmp_path, text, message):
    moves = put(tmp_path, "m.csv", MOVES + "x,quit,end,1\n")
    with pytest.raises(jm.ModelError, match=message):
        jm.read(moves, companions=[put(tmp_path, "pay.csv", text)])


TITLED = [["A machine"], [], *([None, *row] for row in [HEADER, *ROWS[:4], [], *ROWS[4:]])]
FILES = {
    "workbook": BOOK,
    "title and notes": workbook(notes=[["The state of the art"]], empty=[], model=TITLED),
    "numbers as text": workbook(m=[HEADER, *([str(c).replace(".", ",") for c in r] for r in ROWS)]),
    "merged cells": with_merged_cells(),
    "parquet": PARQUET,
    "parquet with an index": FRAME.set_index(["idstatefrom", "idaction"]).to_parquet(),
    "parquet of text": FRAME.astype(str).set_axis(HEADER, axis=1).to_parquet(),
    "parquet with a title": pd.DataFrame([["A machine"] * 5, HEADER, *ROWS], columns=list("vwxyz"))
    .astype(str)
    .to_parquet(),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FILES)
def test_workbooks_and_parquet_files(tmp_path, name):
    assert_is_machine(jm.read(put(tmp_path, "model", FILES[name])))


def test_a_number_in_a_cell_is_not_read_by_the_marks_of_text(tmp_path):
    rows = [HEADER, ["NA", "a", "NA", "0,5", 1.125], ["NA", "a", "NA", 0.5, "1,125"]]
    mdp = jm.read(put(tmp_path, "m.xlsx", workbook(model=rows)))
    assert numbers_of(mdp)[1].tolist() == [1.125] and mdp.description.state_names == ("NA",)


def test_sheets(tmp_path):
    path = put(tmp_path, "m.xlsx", workbook(old=[HEADER, [0, 0, 0, 1, 1]], new=[HEADER, *ROWS]))
    assert_is_machine(jm.read(path, sheet="new"))
    with pytest.raises(jm.ModelError, match="'old', 'new' each hold .* sheet="):
        jm.read(path)
    with pytest.raises(jm.ModelError, match="no sheet 'newer'"):
        jm.read(path, sheet="newer")
    moves = [line.split(",") for line in MOVES.split()]
    path = put(tmp_path, "m.xlsx", workbook(pay=[["state", "reward"], ["y", 2]], moves=moves))
    for companions in (None, [path]):
        assert numbers_of(jm.read(path, companions=companions))[1].tolist() == [0, 0, 2]


FAR = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
REFUSED = {
    "sheet 'm', row 5: the probability is 'high'": workbook(
        m=[["title"], HEADER, ROWS[0], ROWS[0], [0, 1, 0, "high", 1]]
    ),
    "row 3: .* is empty": workbook(m=[HEADER, ROWS[0], [None, *ROWS[1][1:]]]),
    "no header such as": workbook(m=ROWS),
    "truncated or encrypted": BOOK[:-100],
    "damaged, truncated": edited(BOOK, b"</sheetData>", b""),
    "encrypted Excel": b"\xd0\xcf\x11\xe0" + bytes(600),
    "not an Excel workbook": BOOK.replace(b"xl/workbook.xml", b"xl/workbook.bin"),
    "stray cells": edited(BOOK, b"</sheetData>", FAR),
    "more than 1,048,576 rows": edited(BOOK, b'<row r="10"', b'<row r="4000000000"'),
    "expands past": edited(BOOK, b"</sheetData>", b" " * 2**21 + b"</sheetData>"),
    "truncated Parquet": PARQUET[:-20],
    "limit of 1,000,000": pd.DataFrame({"state": np.zeros(10**6, np.int8)}).to_parquet(),
    "raise max_bytes": pd.DataFrame({"state": pd.Categorical(["x" * 2000] * 2000)}).to_parquet(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_damaged_and_oversized_files(tmp_path, message):
    with pytest.raises(jm.ModelError, match=message):
        jm.read(put(tmp_path, "model", REFUSED[message]), max_bytes=10**6)


def test_names_are_composed_alike(tmp_path):
    text = "s,a,to,p,r\nus\u00e9,go,use\u0301,1,1\n"
    assert jm.read(put(tmp_path, "m.csv", text)).description.state_names == ("us\u00e9",)


@pytest.mark.parametrize(
    "rows, advice",
    [
        ("0,0,0,0.333\n" * 3, "normalize=True if they are only rounded"),
        ("0,0,0,75\n0,0,1,25\n1,0,1,100\n", "normalize=True if they are percentages"),
        ("0,0,0,0.75\n1,0,0,0.25\n0,0,1,0.5\n1,0,1,0.5\n", "swap the columns"),
        ("0,0,1,3.5\n1,0,0,7\n", "from_rates"),
        ("0,0,0,0.5\n", "substochastic=True"),
        ("0,0,0,0\n", "correct them"),
    ],
)
def test_normalize_is_advised_only_where_it_keeps_the_problem(tmp_path, rows, advice):
    with pytest.raises(jm.ModelError, match=advice) as caught:
        jm.read(put(tmp_path, "m.csv", "s,a,to,p,r\n" + rows.replace("\n", ",1\n")))
    assert ("normalize" in str(caught.value).split(": ", 1)[1]) == ("normalize" in advice)


@pytest.mark.thorough
def test_importing_the_package_loads_no_reader_of_tables():
    code = "import sys, jaxmdp; assert not {'pandas', 'pyarrow', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=SAMPLES.parents[1])
