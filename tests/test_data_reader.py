import numpy as np
import pandas as pd
import pytest
import scipy.io
from models import ASSET

import jaxdsge as jd

CLEAN = "date,Price,Other\n1959Q4,1.5,2\n1960Q1,,3\n1960Q2,-0.25,4\n"
NEWEST_FIRST = "date,Price,Other\n1960Q2,-0.25,4\n1960Q1,,3\n1959Q4,1.5,2\n"


def read(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "data.csv"
    path.write_bytes(text.encode(encoding))
    return jd.Likelihood(jd.parse(ASSET), jd.read_data(path), jd.Perturbation()).data


def dated(*dates):
    return "date,Price\n{},1.5\n{},\n{},-0.25\n".format(*dates)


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
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_forms_of_one_table(tmp_path, text, encoding):
    data = read(tmp_path, text, encoding)
    np.testing.assert_array_equal(data["Price"], [1.5, np.nan, -0.25])
    assert list(map(str, data.index)) == ["1959Q4", "1960Q1", "1960Q2"]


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
        ("1,2\n3,4\n", "no header"),
        ("", "no row of numbers"),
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
    (tmp_path / "data.m").write_text("Price = [1; 2; 3];\nPrice = detrend(Price);\n")
    with pytest.raises(jd.DataError, match=r"line 2.*needs MATLAB"):
        jd.read_data(tmp_path / "data.m")


def test_other_layouts_of_dates_are_put_in_order_too():
    model, prices = jd.parse(ASSET), {"Price": [1.0, 2, 3, 4, 5]}
    days = ["1/1/2000", "1/4/2000", "1/7/2000", "1/10/2000", "1/1/2001"]
    for frame in (
        pd.DataFrame(prices, index=pd.Index([2000, 2001, 2002, 2003, 2004])),
        pd.DataFrame(prices | {"Year": [2000] * 4 + [2001], "Quarter": [1, 2, 3, 4, 1]}),
        pd.DataFrame(prices, index=days),
    ):
        assert list(jd.Likelihood(model, frame.iloc[::-1]).data["Price"]) == prices["Price"]
        with pytest.raises(jd.DataError):
            jd.Likelihood(model, frame.iloc[[0, 1, 3, 4]])
