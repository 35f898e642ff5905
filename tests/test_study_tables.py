"""A table of runs gives the same study however it was saved, or is refused with the cause."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import put, wave
from hypothesis import given, settings
from hypothesis import strategies as st

import ddvms_jax as dv

pytestmark = pytest.mark.filterwarnings("error::ddvms_jax.errors.ReadWarning")
TIMES = np.arange(12) / 8
STATES = [k * wave(TIMES, points=3) for k in (1, 2, 3)]
FILES = ["run 1 2.csv", "b.csv", "more/c,d.csv"]
STUDY = {"Re": [500, 1500, 2500], "nu": [0.25, 0.5, 1.125]}


@pytest.fixture(autouse=True, scope="module")
def _study_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("study"))
        for letter, name, states in zip("xyz", FILES, STATES, strict=True):
            for path in (name, f"{letter}.csv", f"case_{letter}/log.csv"):
                put(path, "t,a,b,c", *np.column_stack([TIMES, states]))
        yield


def check(runs, parameters=STUDY):
    assert len(runs) == 3
    for k, run in enumerate(runs):
        np.testing.assert_array_equal(run.states, STATES[k])
        found = dict(zip(run.parameter_names, run.parameters, strict=True))
        assert found == {name: values[k] for name, values in parameters.items()}


def listing(text):
    return put("runs.csv", *text.split("/ "))


@settings(max_examples=60)
@given(
    st.permutations(["file", "Re", "nu"]),
    st.sampled_from(",;\t| "),
    st.sampled_from(".,"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Study 3\n\n", "# by hand, from x.csv\n", "Wake, March 2024\nA;b\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
)
def test_separators_decimal_marks_titles_and_line_ends(order, gap, mark, end, title, code, index):
    frame = pd.DataFrame({"file": FILES, **STUDY})[order]
    text = title + frame.to_csv(sep=gap, decimal=mark, index=index and gap != " ")
    Path("runs.csv").write_bytes(text.replace("\n", end).encode(code))
    check(dv.load_runs("runs.csv"))


@pytest.mark.parametrize(
    "text",
    [
        'file,Re,nu/ x.csv,500,0.25/ y.csv,"1,500",0.5/ z.csv,"2,500",1.125',
        "file;Re;nu/ x.csv;500;0,25/ y.csv;1.500;0,5/ z.csv;2.500,00;1,125",
        "file;Re;nu/ x.csv;500;0,25/ y.csv;1 500;0,5/ z.csv;2'500,0;1,125",
        "file,Re,nu/ -,1,m2/s/ x.csv,500,.25/ y.csv,1.5e3,0.5/ z.csv,2.5D3,1.125",
        "file,Re,nu/ ,[-],[m2/s]/ x.csv,500,.25,/ ,,/ y.csv, 1500, 0.5/ z.csv,2500,1.125,,",
        ",,,/ ,file,Re,nu/ ,x.csv,500,0.25/ ,y.csv,1500,0.5/ ,z.csv,2500,1.125",
        "# file Re nu/ x.csv 500 .25 # first/ # w.csv 1 1/ y.csv  1500  .5/ z.csv 2500 1.125",
        "#,Re,nu,case/ 1,500,0.25,case_x/ 2,1500,0.5,case_y/ 3,2500,1.125,case_z",
        "Author,me/ ,Re,nu/ x.csv,500,0.25/ y.csv,1500,0.5/ z.csv,2500,1.125",
        '"file" "Re" "nu"/ "1" "x.csv" 500 0.25/ "2" "y.csv" 1500 0.5/ "3" "z.csv" 2500 1.125',
        ",Re,nu/ x.csv,500,0.25/ y.csv,1500,0.5/ z.csv,2500,1.125",
        "Made from,x.csv/ Re,file,nu/ 500,x.csv,0.25/ 1500,y.csv,0.5/ 2500,z.csv,1.125",
    ],
)
def test_as_people_type_it(text):
    check(dv.load_runs(listing(text)))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("run", "1 2 3"),
        ("Case No.", "101 105 103"),
        ("id", "0 1 2"),
        ("notes", '"once, twice" _ _'),
        ("notes", "_ again _"),
        ("notes", "_ _ _"),
        ("date", "2024-03-01 2024-03-02 2024-03-05"),
        ("case", "case_z case_y case_x"),
    ],
)
@pytest.mark.parametrize("place", [0, 2, 3])
def test_what_is_no_parameter_is_left_out_by_name(name, cells, place):
    column = [name, *cells.replace(", ", ",~").replace("_ ", " ").removesuffix("_").split(" ")]
    rows = [
        ["file", *STUDY],
        *map(list, zip(["x.csv", "y.csv", "z.csv"], *STUDY.values(), strict=True)),
    ]
    for row, cell in zip(rows, column, strict=True):
        row.insert(place, cell)
    with pytest.warns(dv.ReadWarning, match=repr(name)):
        check(dv.load_runs(put("runs.csv", *rows)))


def test_a_parameter_may_count_up_and_columns_may_be_chosen():
    check(dv.load_runs(listing("gear,file/ 1,x.csv/ 2,y.csv/ 3,z.csv")), {"gear": [1, 2, 3]})
    path = listing("file,run,drag,Re/ x.csv,1,,500/ y.csv,2,?,1500/ z.csv,3,0.1,2500")
    check(dv.load_runs(path, parameters=["Re", "run"]), {"Re": STUDY["Re"], "run": [1, 2, 3]})


@pytest.mark.parametrize("heading", ["", "0,1/ ", "# my runs of March/ "])
def test_with_no_names_parameters_go_by_their_order(heading):
    runs = dv.load_runs(listing(f"{heading}x.csv,1/ y.csv,2/ z.csv,3"))
    assert [(run.parameter_names, *run.parameters) for run in runs] == [((), k) for k in (1, 2, 3)]
    assert [run.parameters for run in dv.load_runs(listing("file/ x.csv/ y.csv"))] == [None] * 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('file,Re/ x.csv,500/ y.csv,"1,500"', "line 3: the comma in '1,500'.*thousands"),
        ("file;Re/ x.csv;1.500/ y.csv;2.500", "line 2: the dot in '1.500'.*thousands"),
        ("file,Re/ x.csv,500/ y.csv,1,500", "line 3: 3 cells.*heading has 2"),
        ("file,nu/ x.csv,0,25/ y.csv,0,5", "line 2: 3 cells.*heading has 2"),
        ("file;nu/ x.csv;0,25/ y.csv;0.5", "line 3: '0.5' is not a number"),
        ("file,fan,heater/ x.csv,1,/ y.csv,,2", "line 2: the parameter 'heater' is empty"),
        ("file,Re/ x.csv,1/ y.csv,n/a", "line 3: the parameter 'Re' is n/a"),
        ("file,Re/ x.csv,1/ y.csv,high", "line 3: 'high' is not a number"),
        ("file,load/ x.csv,10 %/ y.csv,20 %", "line 2: '10 %' is not a number"),
        ("file,Re,Re/ x.csv,5,2/ y.csv,3,4", "Two columns.*'Re'"),
        ("file,Re/ w.csv,1/ x.csv,2", "line 2: w.csv does not exist"),
        ("case,Re/ case_w,1/ case_x,2", "line 2: case_w does not exist"),
        ("case,Re/ ,7/ case_x,2", "line 2: it names no file"),
        ("file,Re/ x.csv,1/ ,2/ y.csv,3", "line 3: it names no file"),
        ("case,Re/ here,1/ there,2", "names a file or a folder"),
        ("case,Re,nu/ here,1,4/ there,2,3", "names a file or a folder"),
    ],
)
def test_what_could_be_misread_is_refused(text, message):
    with pytest.raises(dv.InputError, match=message):
        dv.load_runs(listing(text))


@pytest.mark.parametrize(
    ("name", "values"),
    [("dp", [100, 250, 400]), ("NO", [20, 45, 30]), ("ID", [20, 20, 32]), ("exp", [2, 2, 4])],
)
def test_a_quantity_that_is_called_as_a_run_number_is(name, values):
    check(dv.load_runs(pd.DataFrame({"file": FILES, name: values})), {name: values})


def test_a_file_that_all_runs_share_is_not_their_source():
    with pytest.warns(dv.ReadWarning, match="'mesh'.*files too.*read from 'file'"):
        check(dv.load_runs(pd.DataFrame({"mesh": "x.csv", "file": FILES, **STUDY})))


def test_a_title_with_a_number_is_no_run():
    runs = dv.load_runs(listing("wake of March 2024/ x.csv 5 1/ y.csv 7 4"))
    assert [run.parameters.tolist() for run in runs] == [[5, 1], [7, 4]]


def test_only_a_hash_skips_a_run():
    path = listing("note,file,Re/ ok,x.csv,500/ ! redo,y.csv,1500/ #,x.csv,1/ % off,z.csv,2500")
    with pytest.warns(dv.ReadWarning, match="'note'"):
        check(dv.load_runs(path), {"Re": STUDY["Re"]})


def test_decimal_settles_a_doubt():
    path = listing('file,Re/ x.csv,500/ y.csv,"1,500"/ z.csv,"2,500"')
    check(dv.load_runs(path, decimal="."), {"Re": STUDY["Re"]})


def test_frames_workbooks_parquet_and_compressed_tables():
    frame = pd.DataFrame({"file": FILES, **STUDY})
    frame.to_excel("runs.xlsx", startrow=2, startcol=1)
    frame.to_parquet("runs.parquet")
    Path("runs.csv.gz").write_bytes(gzip.compress(frame.to_csv().encode()))
    paths = frame.assign(file=[Path(name).absolute() for name in FILES])
    frames = (frame, paths, frame.set_index("file"), frame.set_index("Re"), pl.from_pandas(frame))
    for table in (*frames, "runs.xlsx", "runs.parquet", "runs.csv.gz"):
        check(dv.load_runs(table))
