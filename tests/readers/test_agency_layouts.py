"""The layouts of statistical agencies, and the formats of other programs."""

import gzip
import sys

import numpy as np
import pandas as pd
import pytest
from folders import TESTS
from mod_files import BASE

import jaxdsge as jd
from jaxdsge.readers.observations import observations

FILES = TESTS / "reference/layouts"
PLAIN = pd.read_csv(FILES / "us20.csv", index_col="date")
STRUCTURE = jd.parse(BASE + "varobs x y;").structure
EXPECTED = [[1.5, 5], [2.5, np.nan], [0.5, 7], [3.5, 6]]
QUARTERS = ["1959Q4", "1960Q1", "1960Q2", "1960Q3"]
BODY = "1959Q4,1.5,5\n1960Q1,2.5,\n1960Q2,0.5,7\n1960Q3,3.5,6\n"
ROWS = "US,111,Output,x,1.5,2.5,0.5,3.5\nUS,111,Prices,y,5,..,7,6\n"
LABELS = "Country,Number,Indicator,Code,"
LONG = [
    (name, date, value)
    for name, values in zip("xy", np.transpose(EXPECTED), strict=True)
    for date, value in zip(QUARTERS, values, strict=True)
    if np.isfinite(value)
]


def read(tmp_path, text):
    (tmp_path / "data.csv").write_text(text)
    return jd.read_data(tmp_path / "data.csv")


def long(header, line, rows=LONG):
    return "\n".join([header, *(line.format(*row, flag="AP"[int(row[2] > 3)]) for row in rows)])


@pytest.mark.parametrize("name", sorted(path.name for path in FILES.iterdir()))
def test_each_file_holds_the_same_series(name):
    table = jd.read_data(FILES / name)
    np.testing.assert_array_equal(table[PLAIN.columns], PLAIN)
    dates = range(1960, 1980) if name == "worldbank.csv" else pd.PeriodIndex(PLAIN.index, freq="Q")
    assert list(table.index) == list(dates)


@pytest.mark.parametrize(
    "text",
    [
        "date,x,y\nTransform:,5,2\n" + BODY,
        "date,x,y\nsource,BEA,BLS\nbase year,2012,NA\nstart,1947Q1,1959Q4\nfactor,1\n\n" + BODY,
        "Title,Real output,All prices\nUnits,$m,%\nUpdated,2024-01-05,2024-02-05\nID,x,y\n" + BODY,
        "year,x,y\ncode,5,2\n1960,1.5,5\n1961,2.5,\n1962,0.5,7\n1963,3.5,6\n",
        "obs,x,y\ncode,5,2\n1,1.5,5\n2,2.5,\n3,0.5,7\n4,3.5,6\n",
        "x,y,t\n5,2,code\n1.5,5,1959Q4\n2.5,,1960Q1\n0.5,7,1960Q2\n3.5,6,1960Q3\n",
        f"{LABELS}{','.join(QUARTERS)}\n{ROWS}",
        f"Base year,2012\n\n{LABELS}1960,1961,1962,1963\n{ROWS}\nSource: none\n",
        LABELS + ",".join(f"{year} [YR{year}]" for year in range(1960, 1964)) + f"\n{ROWS},,\n",
        LABELS + ",".join(f"{date} [YR{date}]" for date in QUARTERS) + f"\n{ROWS}",
        f"{LABELS}1959,1960,1960,1960\n,,,,Q4,Q1,Q2,Q3\n{ROWS}",
        f",,,,1959,1960,,\n{LABELS}IV,I,II,III\nA section\n{ROWS}",
        f"{LABELS}1960\n,,,,Jan,Feb,Mar,Apr\n{ROWS}",
        "name,1963,1962,1961,1960,Unit\nx,3.5,0.5,2.5,1.5,%\ny,6,7,,5,%\n",
        "1960,1961,1962,1963,name\n1.5,2.5,0.5,3.5,x\n5,,7,6,y\n",
        long("series,date,level", "{},{},{}"),
        long("when,variable,value", "{1},{0},{2}", LONG[::-1]),
        long("FREQ,STATUS,NAME,ID,TIME_PERIOD,OBS_VALUE,MULT", "Q,{flag},All {0},{0},{1},{2},6"),
        long("id,year,quarter,value", "{0},{1:.4},{1[5]},{2}", sorted(LONG, key=lambda r: r[2])),
    ],
)
def test_other_files_of_these_kinds(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text)[["x", "y"]], EXPECTED)


def test_a_long_data_frame():
    frame = pd.DataFrame(LONG, columns=["series", "date", "value"])
    for data in (frame, frame.set_index("date"), frame.set_index(["series", "date"])):
        np.testing.assert_array_equal(observations(data, STRUCTURE), EXPECTED)


TWO_COUNTRIES = [(f"{country},{name}", *rest) for country in ("US", "FR") for name, *rest in LONG]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,x,y\n" + BODY.replace("1959Q4", "l959Q4"), "l959Q4"),
        (f"{LABELS}l959Q4,1960Q1,1960Q2,1960Q3\n{ROWS}", "l959Q4"),
        (f"{LABELS}1960,1961,1962,1964\n{ROWS}", "jump from 1962 to 1964"),
        (f"{LABELS}1960,1960Q1,1960Q2,1960Q3\n{ROWS}", "unlike the others"),
        (f"{LABELS}1959,1960,,\n,,,,Q3,Q1,Q2,Q3\n{ROWS}", "jump from 1959Q3 to 1960Q1"),
        (f"{LABELS}1960,1961,1962,1963\n{ROWS}FR,132,Output,x,1,3,2,4\n", r"\(US Output x, FR"),
        (long("area,id,date,value", "{},{},{}", TWO_COUNTRIES), r"named 'x' \(US x, FR x\)"),
        (long("id,date,value", "{},{},{}", [*LONG, LONG[0]]), "more than once"),
        (long("id,date,value", "{},{},{}", LONG[:1] + LONG[2:]), "jump from 1959Q4 to 1960Q2"),
    ],
)
def test_what_is_ambiguous_or_has_a_gap_is_refused(tmp_path, text, message):
    with pytest.raises(jd.DataError, match=message):
        observations(read(tmp_path, text), STRUCTURE)


def test_stata_dates_are_checked_and_any_format_may_be_compressed(tmp_path):
    frame = PLAIN.assign(quarter=pd.PeriodIndex(PLAIN.index, freq="Q").to_timestamp())
    options = {"convert_dates": {"quarter": "tq"}, "write_index": False, "version": 118}
    frame[::-1].to_stata(tmp_path / "us.dta.gz", **options)
    np.testing.assert_array_equal(jd.read_data(tmp_path / "us.dta.gz"), PLAIN)
    frame.drop("1960Q1").to_stata(tmp_path / "us.dta", **options)
    with pytest.raises(jd.DataError, match="jump from 1959Q4 to 1960Q2"):
        jd.read_data(tmp_path / "us.dta")


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    PLAIN[::-1].to_parquet(tmp_path / "us.parquet")
    np.testing.assert_array_equal(jd.read_data(tmp_path / "us.parquet"), PLAIN)


def test_files_that_cannot_be_unpacked_say_why(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    for name, raw, message in (
        ("us.parquet", b"PAR1", r"needs the package pyarrow.*\[parquet\]"),
        ("us.dta", b"<stata_dta>", "cannot be read as a Stata file"),
        ("us.csv.gz", gzip.compress(BODY.encode())[:20], "cannot be unpacked"),
    ):
        (tmp_path / name).write_bytes(raw)
        with pytest.raises(jd.Error, match=message):
            jd.read_data(tmp_path / name)
