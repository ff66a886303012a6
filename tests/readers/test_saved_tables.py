"""Tables as people save them: several sheets or headers, remarks, R's layout, reversed rows."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from folders import TESTS

import jaxdsge as jd
from jaxdsge.readers.observations import observations

FILES = TESTS / "reference/data_files"
SERIES = ["ygr_obs", "infl_obs", "int_obs"]
TWO_CASES = """var R r y; varexo e u; model(linear); R = R(-1)/2 + e; r = R + u; y = r; end;
shocks; var e = 1; var u = 1; end; varobs %s;"""


def read(tmp_path, text):
    (tmp_path / "data.csv").write_text(text)
    return jd.read_data(tmp_path / "data.csv")


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    return tmp_path / "data.xlsx"


@pytest.mark.parametrize(
    "name", ["Rtable.txt", "frednew.xlsx", "source.csv", "twohead.csv", "units3.csv"]
)
def test_each_file_holds_the_bundled_us_data(name):
    expected = jd.example_data("us_quarterly")[SERIES]
    np.testing.assert_array_equal(jd.read_data(FILES / name)[SERIES], expected)


def test_percent_signs_are_named(tmp_path):
    with pytest.raises(jd.DataError, match="percent signs, from line 2"):
        jd.read_data(FILES / "percent.csv")
    with pytest.raises(jd.DataError, match=r"'2\.5%' at data row 1.*percent sign"):
        observations(read(tmp_path, "y,x\n2.5%,1\n3%,2\n"), jd.parse(TWO_CASES % "y").structure)


@pytest.mark.parametrize(
    "text",
    [
        "y,x\nOutput growth,Interest rate\n1.5,2\n2.5,4\n",
        "Output growth,Interest rate\ny,x\n1.5,2\n2.5,4\n",
        "date,y,x\nDate,Output,Rate\n,2012=100,% p.a.\n1960Q1,1.5,2\n1960Q2,2.5,4\n",
        "Source: BEA, 2024\ny,x\n1.5,2\n2.5,4\nSource: FRED, 2024\n",
        "US data, 1959, 2009\ndate,y,x\n1960Q1,1.5,2\n1960Q2,2.5,4\nAs of May 5, 2024, 10, 30\n",
        '"y" "x"\n"7" 1.5 2\n"8" 2.5 4\n',
        '"y"\t"x"\n"first"\t1.5\t2\n"second"\t2.5\t4\n',
        "    y x\n1 1.5 2\n2 2.5 4\n",
    ],
)
def test_what_stands_around_the_numbers_is_left_out(tmp_path, text):
    assert read(tmp_path, text)[["y", "x"]].to_dict("list") == {"y": [1.5, 2.5], "x": [2, 4]}


def test_an_observable_is_found_under_either_header(tmp_path):
    structure = jd.parse(TWO_CASES % "y").structure
    for headers in ("y,x\ngdp,rate", "gdp,rate\ny,x"):
        table = read(tmp_path, f"{headers}\n1.5,2\n2.5,4\n")
        assert list(observations(table, structure)["y"]) == [1.5, 2.5]


def test_a_period_is_never_dropped_without_a_word(tmp_path):
    with pytest.warns(jd.ResultWarning, match="Line 2 is left out"):
        read(tmp_path, "y,x\nnot available,not available\n1.5,2\n2.5,4\n")


def test_a_period_with_one_bad_cell_is_no_remark(tmp_path):
    table = read(tmp_path, "y,x\nabout 2,1\n1.5,2\n2.5,4\n0.5,5\nnot available,3\n")
    assert list(table["x"]) == [1, 2, 4, 5, 3]


@pytest.mark.parametrize("observed", ["R r", "r"])
def test_a_column_serves_only_its_own_variable(observed):
    structure = jd.parse(TWO_CASES % observed).structure
    with pytest.raises(jd.DataError, match=r"no column 'r'.*also has a variable 'R'"):
        observations({"R": [1.0, 2.0]}, structure)
    assert list(observations({"R": [1.0, 2.0], "r": [3.0, 5.0]}, structure)["r"]) == [3, 5]


QUARTERS = pd.period_range("1998Q3", periods=12, freq="Q")


@pytest.mark.parametrize(
    "labels",
    [
        range(1, 13),
        [f"obs {n}" for n in range(1, 13)],
        (QUARTERS.to_timestamp() - pd.Timestamp("1899-12-30")).days,
        QUARTERS.year,
        QUARTERS.quarter,
        QUARTERS.strftime("Q%q"),
        QUARTERS.strftime("%b"),
        np.arange(12) / 4 + 59,
    ],
)
def test_rows_that_may_run_backwards_are_refused(tmp_path, labels):
    rows = [f"{label},{np.sin(n):.4f}" for n, label in enumerate(labels)]
    assert len(read(tmp_path, "\n".join(["t,y", *rows]))) == 12
    numbered = [f"{n},{row}" for n, row in enumerate(rows[::-1], 1)]
    for lines in (["t,y", *rows[::-1]], ["period,t,y", *numbered]):
        with pytest.raises(jd.DataError, match=r"Column 't' counts down.* may run backwards"):
            read(tmp_path, "\n".join(lines))


def test_a_range_of_cells(tmp_path):
    rows = [["A title"], ["z", "y", "x", "y"], *([9, n, n * n, 7] for n in range(1, 6))]
    path = workbook(tmp_path, data=rows)
    for cells in ("B2:C5", "$b$2:$c$5", "C5:B2"):
        assert jd.read_data(path, cells=cells).to_dict("list") == {"y": [1, 2, 3], "x": [1, 4, 9]}
    assert (
        jd.read_data(path, cells="B:C").shape == jd.read_data(path, cells="B2:C99").shape == (5, 2)
    )
    for cells, message in (("B2", "not a range"), ("B3:C5", "range B3:C5, there is no header")):
        with pytest.raises(jd.DataError, match=message):
            jd.read_data(path, cells=cells)
    with pytest.raises(jd.DataError, match="no range"):
        jd.read_data(FILES / "source.csv", cells="A1:B2")


def test_the_choice_of_a_sheet(tmp_path):
    raw, final = ([["y"], [n], [n + 2], [n + 1]] for n in (1, 5))
    path = workbook(tmp_path, notes=[["Vintage"], [2024]], raw=raw)
    assert list(jd.read_data(path)["y"]) == [1, 3, 2]
    path = workbook(tmp_path, raw=raw, final=final)
    assert list(jd.read_data(path, sheet="Final")["y"]) == [5, 7, 6]
    with pytest.warns(jd.ResultWarning, match="same columns are in 'final'"):
        assert list(jd.read_data(path)["y"]) == [1, 3, 2]
    gap = [["year", "y"], [1960, 1], [1961, 2], [1963, 3]]
    with pytest.raises(jd.DataError, match=r"jump from 1961 to 1963.*sheet 'first'"):
        jd.read_data(workbook(tmp_path, first=gap, final=final))


@pytest.mark.parametrize(
    ("option", "first"),
    [("xls_sheet='2019'", 5), ("xls_sheet='1'", 9), ("xls_sheet=1", 1), ("", 5)],
)
def test_a_sheet_in_quotes_is_a_name_even_if_it_is_a_number(tmp_path, option, first):
    names = {"2018": 1, "2019": 5, "1": 9}
    path = workbook(tmp_path, **{name: [["y"], [n], [0]] for name, n in names.items()})
    text = TWO_CASES % "y" + f"\noptions_.xls_sheet = '2019';\nestimation({option});"
    assert jd.read_data(path, sheet=jd.parse(text).file_options.sheet)["y"][0] == first


def test_the_old_format_keeps_its_dates_and_errors():
    table = jd.read_data(FILES / "errors.xls")
    np.testing.assert_array_equal(table["Price"], [1.5, np.nan, -0.25])
    assert table["Broken"]["1960Q2"] == "#DIV/0!"
    assert len(jd.read_data(FILES / "errors.xls", sheet="data", cells="B2:C4")) == 2
