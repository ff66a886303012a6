import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from models import ASSET

import jaxdsge as jd
from jaxdsge.readers.observations import observations

CLEAN = "date,Price,Other\n1959Q4,1.5,2\n1960Q1,,3\n1960Q2,-0.25,4\n"
NEWEST_FIRST = "date,Price,Other\n1960Q2,-0.25,4\n1960Q1,,3\n1959Q4,1.5,2\n"
STRUCTURE = jd.parse(ASSET).structure


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "data.csv"
    path.write_bytes(text.encode(encoding))
    return observations(path, STRUCTURE)


def dated(*dates, header="date"):
    return header + ",Price\n{},1.5\n{},\n{},-0.25\n".format(*dates)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        NEWEST_FIRST,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",,", ",#N/A,"),
        CLEAN.replace("Price", " PRICE "),
        "Prices, quarterly\n\n" + CLEAN + "\n,,\n",
        dated("1959:4", "1960:1", "1960:2"),
        dated("1959-10-01", "1960-01-01", "1960-04-01"),
        dated("Oct 1959", "January 1960", "Apr. 1960", header="obs"),
        dated("31-Dec-1959", "31 Mar 1960", '"June 30, 1960"'),
        dated("1959-10-01T00:00:00Z", "1960-01-01T00:00:00Z", "1960-04-01T00:00:00Z"),
        dated("10/1/1959", "1/1/1960", "4/1/1960"),
        dated("1959 IV", "1960 I", "1960 II", header=""),
        dated("4Q1959", "1Q1960", "2Q1960"),
        dated("1959.4", "1960.1", "1960.2"),
        dated("195904", "196001", "196002"),
        dated("19591001", "19600101", "19600401"),
        dated("1959,Q4", "1960,Q1", ",Q2", header="Year,Qtr"),
        dated("1959,Oct", "1960,Jan", "1960,Apr", header="year,month"),
        dated("2024-05-01,1959Q4", "2024-05-01,1960Q1", "2024-05-01,1960Q2", header="vintage,t"),
        CLEAN.replace("date,", ""),
        CLEAN.replace(",,", ",NA,").replace(",", "   "),
        CLEAN.replace("-", "\u2212")
        .replace("1.5", "\uff11.5\u00a0")
        .replace("Price", "Price\u200b"),
        CLEAN.replace("Other\n", "Other\n,percent,index\n"),
        CLEAN.replace("1960Q1", ",,\n\n1960Q1"),
        CLEAN.replace(",2\n", ',"two\nlines"\n'),
        "Source,BEA\nBase year,2012\n" + CLEAN + "\nNote: revised in 2020; see above\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        "series,1959Q4,1960Q1,1960Q2\nOther,2,3,4\nPrice,1.5,..,-0.25\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_forms_of_one_table(tmp_path, text, encoding):
    data = read(tmp_path, text, encoding)
    np.testing.assert_array_equal(data["Price"], [1.5, np.nan, -0.25])
    assert list(map(str, data.index)) == ["1959Q4", "1960Q1", "1960Q2"]


@pytest.mark.parametrize(
    "text",
    [
        'Price\n"1,234.5"\n"2,000"\n',
        "Price;Other\n1.234,5;1\n2.000;2\n",
        "Price\tOther\n1\u00a0234,5\t1\n2 000\t2\n",
        "Price\n1234,5\n2000\n",
        "Price,Note\n1.2345D3,checked\n2e3,\n",
    ],
)
def test_thousands_and_decimals(tmp_path, text):
    assert list(read(tmp_path, text)["Price"]) == [1234.5, 2000]


def test_a_point_is_decimal_where_nothing_suggests_thousands(tmp_path):
    for text in ("Price,Other\n1.234,1\n2,2\n", "Price;Other\n1.2340;1\n2;2\n"):
        assert list(read(tmp_path, text)["Price"]) == [1.234, 2]


def test_a_saved_file_gives_the_clean_files_likelihood(tmp_path):
    saved = "Preise für 1960\r\n\r\n" + NEWEST_FIRST.replace(",", ";").replace(".", ",")
    (tmp_path / "saved.csv").write_bytes(saved.encode("cp1252"))
    clean, own = (
        jd.Likelihood(jd.parse(ASSET), data, jd.Perturbation())()
        for data in ({"Price": [1.5, np.nan, -0.25]}, str(tmp_path / "saved.csv"))
    )
    assert own == clean


def test_without_dates_an_empty_row_is_a_missing_period(tmp_path):
    with pytest.warns(jd.ResultWarning, match=r"empty cells \(line 3\)"):
        data = read(tmp_path, "Price,Other\n1,2\n,\n3,4\n,\n")
    np.testing.assert_array_equal(data["Price"], [1, np.nan, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("Price", "Cost"), "no column 'Price'.*Cost"),
        (CLEAN.replace("Other", "Price"), "2 columns named 'Price'"),
        (CLEAN.replace("-0.25", "0.25x"), "'Price' has '0.25x' at 1960Q2"),
        (CLEAN.replace("-0.25,4", "-0,25,4"), "line 4 has 4 cells"),
        (dated("1959Q4", "1960Q1", "1960Q3"), "jump from 1960Q1 to 1960Q3"),
        (dated("1959Q4", "1960Q1", "1960Q1"), "1960Q1 appears more than once"),
        (dated("1960Q1", "1959Q4", "1960Q2"), "out of order"),
        (dated("01/02/1960", "01/03/1960", "01/04/1960"), "ambiguous"),
        ("Price;Other\n1,234;1\n2,345;2\n", "decimals or thousands"),
        ("Price;Other\n1.234;1,5\n2.345;2\n", "decimals or thousands"),
        (dated("1960Q2", "1960Q1", "1959Q5", header="obs"), "'1959Q5' is ambiguous, or unlike"),
        (dated("Oct-59", "Jan-60", "Jul-60", header=""), "'Oct-59' is ambiguous"),
        (dated("1959Q4", "1960Q1", "1960Q2").replace("\n", "\n,-\n", 1), "first row has no date"),
        (dated("1959Q4", "", "1960Q2").replace("\n,\n", "\n,1\n"), "row after 1959Q4 has no date"),
        (dated(1959, 1960, 1960, header="year"), "1960 appears more than once"),
        (dated("1960,1", "1960,2", "1960,4", header="year,q"), "jump from 1960Q2 to 1960Q4"),
        (dated("1960-01-01", "1960-02-30", "1960-03-01"), "1960-02-30"),
        ("x,Price\n1960,1\n1961,1\n1962,1\n1964,1\n", "jump from 1962 to 1964"),
        ("ym,Price\n196001,1\n196002,1\n196003,1\n196005,1\n", "jump from 1960-03 to 1960-05"),
        ('Price,Note\n1,"open\n2,b\n3,c\n', "line 2 opens a quotation mark"),
        (CLEAN + "Total,1.25,9\n", "line 5 is a total"),
        (CLEAN + CLEAN, "'date' is ambiguous"),
        ("Price;Other\n1.234;1\n2;2\n", r"point in '1\.234' could mark decimals or thousands"),
        ("date;Price\n1959.1;998\n1959.2;1.002\n1959.3;1.010\n", "decimals or thousands"),
        ("series;1960;1961;1962\nPrice;998;1.004;1.012\n", "decimals or thousands"),
        ("Price\tOther\n998\t1\n1.004\t2\n", "decimals or thousands"),
        ("Price\n998\n1.004\n1.012\n", "decimals or thousands"),
        ("Price,n\n0.1,1903\n0.2,1902\n0.3,1901\n0.4,1900\n", "'n' counts down like years"),
        ("Price x\n1 1.5 2\n2 2.5 4\n4 0.5 1\n", "numbers jump from 2 to 4"),
        (",Price\n0,1.5\n1,2.5\n3,0.5\n", "numbers jump from 1 to 3"),
        ("Price\n1\n\n2\n", "line 3 is empty"),
        ("Price\n1\n2\u00b2\n", "not a finite number"),
        ("1,2\n3,4\n", "no header"),
        ("Price\n", "no row of numbers"),
        ("Source,WDI\nCode,1960,1961,1962,1963\n", "line 2 has dates, but no series"),
        ("Price\n1.5\n2.5\0\n3.5\n", "line 3 has a NUL"),
        ("", "empty"),
    ],
)
def test_bad_data_name_the_cause(tmp_path, text, message):
    with pytest.raises(jd.DataError, match=message):
        read(tmp_path, text)


def test_data_frames_get_the_same_checks():
    model, dates = jd.parse(ASSET), pd.date_range("2000-01-01", periods=4, freq="QS")
    frame = pd.DataFrame({"Price": [1.0, 2, 3, 4]}, index=dates)
    assert list(jd.Likelihood(model, frame.iloc[::-1]).data["Price"]) == [1, 2, 3, 4]
    for bad, message in [
        (frame.drop(dates[2]), "jump"),
        (frame * np.inf, "not a finite number"),
        (frame * np.nan, "no values"),
        (frame.iloc[:0], "no rows"),
        (frame.to_numpy(), "must be a DataFrame"),
    ]:
        with pytest.raises(jd.DataError, match=message):
            jd.Likelihood(model, bad)


def test_rows_that_dropna_took_out_are_missed():
    frame = pd.DataFrame({"Price": [np.nan, 1, 2, np.nan, 4]})
    for gappy in (frame.dropna(), frame.dropna()[::-1], frame.dropna().reset_index()):
        with pytest.raises(jd.DataError, match="jump from 2 to 4, as after dropna"):
            observations(gappy, STRUCTURE)
    assert len(observations(frame[:3].dropna(), STRUCTURE)) == 2
    # Where dates show that no period is missing, the numbers of the rows do not matter.
    for dates in ([1959, 1960, 1961, 0, 1962], ["", "1960Q1", "1960Q2", "", "1960Q3"]):
        once = observations(frame.assign(t=dates).dropna(), STRUCTURE)
        assert list(observations(once, STRUCTURE)["Price"]) == [1, 2, 4]


def test_matlab_and_excel_files(tmp_path):
    price = np.array([1.5, np.nan, -0.25])
    scipy.io.savemat(tmp_path / "data.mat", {"Price": price[:, None], "note": "text", "count": 3})
    (tmp_path / "data.m").write_text(
        "clear all\n% prices\ndata = [1 1.5\n 2 NaN ; ...\n 3, -2.5e-1\n];\nPrice = data(:,2);\n"
        "%{\nPrice = [7; 8; 9];\n%}\n"
    )
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame({"Price": [9.0]}).to_excel(book, sheet_name="old")
        dates = pd.date_range("1960-01-01", periods=3, freq="QS")
        pd.DataFrame({"Price": price}, index=dates).to_excel(book, sheet_name="new", startrow=2)
    for name, options in {"data.mat": {}, "data.m": {}, "data.xlsx": {"sheet": "new"}}.items():
        np.testing.assert_array_equal(jd.read_data(tmp_path / name, **options)["Price"], price)
    (tmp_path / "data.m").write_text("Price = [1; 2; 3];\nPrice = x13(Price);\n")
    with pytest.raises(jd.DataError, match=r"line 2.*needs MATLAB"):
        jd.read_data(tmp_path / "data.m")


def test_other_layouts_of_dates_are_put_in_order_too():
    model, prices = jd.parse(ASSET), {"Price": [1.0, 2, 3, 4, 5]}
    days = ["1/1/2000", "1/4/2000", "1/7/2000", "1/10/2000", "1/1/2001"]
    for frame in (
        pd.DataFrame(prices, index=pd.Index([2000, 2001, 2002, 2003, 2004])),
        pd.DataFrame(prices | {"Year": [2000] * 4 + [2001], "Quarter": [1, 2, 3, 4, 1]}),
        pd.DataFrame(prices, index=days),
        pd.DataFrame(prices | {"when": pd.to_datetime(days, dayfirst=True).tz_localize("UTC")}),
        pd.DataFrame(prices | {"when": pd.to_datetime(days, dayfirst=True).date}),
        pd.DataFrame(prices | {"when": pd.period_range("2000", periods=5, freq="M")}),
        pd.DataFrame(prices | {"Unnamed: 0": 2000 + np.arange(5) / 4}),
        pd.DataFrame(prices | {"year": [2000] * 4 + [2001], "quarter": [1, 2, 3, 4, 1]}).set_index(
            ["year", "quarter"]
        ),
    ):
        assert list(jd.Likelihood(model, frame.iloc[::-1]).data["Price"]) == prices["Price"]
        with pytest.raises(jd.DataError):
            jd.Likelihood(model, frame.iloc[[0, 1, 3, 4]])
        with pytest.raises(jd.DataError, match="more than once"):
            jd.Likelihood(model, frame.iloc[[0, 1, 2, 2, 3, 4]])


@pytest.mark.parametrize("header", ["date", "obs"])
@pytest.mark.parametrize(
    "label", ["%b-%y", "%m/1/%y", "%yQ%q", "%y:%q", "%q. Quartal %Y", "%YT%q", "%Y %q"]
)
def test_dates_in_unknown_forms_still_show_order_and_gaps(tmp_path, header, label):
    periods = pd.period_range("1998Q3", periods=10, freq="Q")
    rows = [f"{period.strftime(label)},{n}" for n, period in enumerate(periods)]

    def prices(rows):
        return list(read(tmp_path, "\n".join([f"{header},Price", *rows]))["Price"])

    assert prices(rows) == prices(rows[::-1]) == prices([*rows[:3], ",", *rows[3:]]) == [*range(10)]
    for bad in (rows[:1] + rows[2:], rows[:3] + rows[7:], rows[:8] + rows[7:], rows[4:] + rows[:4]):
        with pytest.raises(jd.DataError, match="gap, a duplicate or the wrong order"):
            prices(bad)


def test_scripts_that_reshape_and_series_that_do_not_fit(tmp_path):
    (tmp_path / "data.m").write_text(
        "data = [1 10 2 20 3 30];\ndata = reshape(data, 2, [])';\nrow = [7 8 9];\n"
        "a = data(:,2); both = [a row']; b = both(:,2);\nPrice = [1; 2];"
    )
    table = jd.read_data(tmp_path / "data.m")
    assert (list(table["a"]), list(table["b"])) == ([10, 20, 30], [7, 8, 9])
    with pytest.raises(jd.DataError, match="'Price' has 2 values, but most have 3"):
        observations(table, STRUCTURE)


@pytest.mark.parametrize(
    ("text", "frame"),
    [
        (
            "year,y\n1961,2\n1960,1\n",
            pd.DataFrame({"y": [1.0, 2]}, pd.Index([1960.0, 1961], name="year")),
        ),
        ("obs\n1962\n1961\n1960\n", pd.DataFrame({"obs": [1960.0, 1961, 1962]})),
        ("y,note\n1,a\n,\n2,mean\n", pd.DataFrame({"y": [1.0, 2], "note": ["a", "mean"]})),
        ("US data\n\nindex\n1\n2\n", pd.DataFrame({"index": [1.0, 2]})),
    ],
)
def test_whole_frames(tmp_path, text, frame):
    (tmp_path / "data.csv").write_text(text)
    pd.testing.assert_frame_equal(jd.read_data(tmp_path / "data.csv"), frame)


def test_an_observable_is_never_taken_for_the_dates():
    structure = jd.parse(ASSET.replace("Price", "Time")).structure
    assert list(observations({"Time": [3.0, 1, 7]}, structure)["Time"]) == [3, 1, 7]


def test_data_sets_that_dynare_saved(tmp_path):
    (tmp_path / "data.m").write_text(
        "clear; close all;\nFREQ__ = 4;\nINIT__ = '1959Q4';\nNAMES__ = {'Price'};\n"
        "early = [1; 2];\nPrice = [early; 3];\nOther = [4 5 6];\n"
    )
    saved = {"INIT__": "1959Q4", "NAMES__": np.array(["Price"], object), "DATA__": [[1], [2], [3]]}
    scipy.io.savemat(tmp_path / "data.mat", saved, do_compression=True)
    dates = np.array(["1960Q2", "1960Q1", "1959Q4"], object)
    scipy.io.savemat(tmp_path / "struct.mat", {"us": {"Price": [3, 2, 1], "when": dates}})
    for name in ("data.m", "data.mat", "struct.mat"):
        prices = jd.read_data(tmp_path / name)["Price"]
        assert prices.rename(index=str).to_dict() == {"1959Q4": 1, "1960Q1": 2, "1960Q2": 3}


def test_what_a_workbook_cannot_give_is_named(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Read me"])
    for title, cell in (("error", "#DIV/0!"), ("formula", "=A2+1")):
        sheet = book.create_sheet(title)
        for row in (["Price"], [1.234], [cell]):
            sheet.append(row)
    book.save(path)
    for sheet, message in (
        (None, "several sheets hold data: error, formula"),
        ("eror", "Did you mean 'error'"),
        ("error", "'#DIV/0!' at data row 2"),
        (2, r"'=A2\+1' at data row 2"),
    ):
        with pytest.raises(jd.DataError, match=message):
            observations(jd.read_data(path, sheet=sheet), STRUCTURE)


def test_structs_neither_mix_nor_outvote_the_series(tmp_path):
    path, y = tmp_path / "data.mat", np.array([0.1, 0.5, 0.3])
    scipy.io.savemat(path, {"y": y, "prior": {"low": [1.0, 2.0], "high": [3.0, 4.0]}})
    assert jd.read_data(path).to_dict("list") == {"y": list(y)}
    scipy.io.savemat(path, {"us": {"y": y}, "euro": {"y": y + 1, "c": y}})
    with pytest.raises(jd.DataError, match="us and euro both hold y"):
        jd.read_data(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Price,c\n--,--\n1.5,2.5\n1.6,2.7\n", "Line 2 is left out"),
        ("Price,c\n1.5,2.5\n1.6,2.7\n\nmissing,missing\n", "Line 5 is left out"),
    ],
)
def test_a_guess_that_could_change_the_sample_draws_a_warning(tmp_path, text, message):
    with pytest.warns(jd.ResultWarning, match=message):
        read(tmp_path, text)


def test_infinite_values_are_no_caption_and_a_name_is_no_unit(tmp_path):
    with pytest.raises(jd.DataError, match="'-Inf' at data row 1"):
        read(tmp_path, "Price,c\n-Inf,-Inf\n1.5,2.5\n1.6,2.7\n")
    assert len(read(tmp_path, "output,exchange rate\nPrice,usd\n1.5,2.5\n1.6,2.7\n")) == 2
