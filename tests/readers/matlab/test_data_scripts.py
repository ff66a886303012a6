import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

import jaxdsge as jd


def test_a_script_computes_its_series_from_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Raw data")
    for row in (["Title"], ["t", "GDP", "Rate"], [1, 1, 5], [2, 2, 6], [3, 8, 8], [4, 16, 9]):
        sheet.append(row)
    book.save(tmp_path / "raw.xlsx")
    (tmp_path / "series.m").write_text(
        "[x, names] = xlsread('raw', 'Raw data', 'A2:C9');\n"
        "growth = demean(diff(log(x(:, strcmp('GDP', names(1, :))))));\nrate = x(x(:, 1) > 1, 3);"
    )
    data = jd.read_data(tmp_path / "series.m")
    assert_allclose(data["growth"], np.log(2) * np.array([-1, 2, -1]) / 3)
    assert list(data["rate"]) == [6, 8, 9]
    (tmp_path / "raw.xlsx").unlink()
    with pytest.raises(jd.DataError, match=r"line 1.*raw is not beside the script"):
        jd.read_data(tmp_path / "series.m")


def test_dates_in_a_cell_array_put_the_rows_in_order(tmp_path):
    (tmp_path / "dated.m").write_text("date = {'1990Q3'; '1990Q2'; '1990Q1'};\ny = [3; 2; 1];")
    assert list(jd.read_data(tmp_path / "dated.m")["y"]) == [1, 2, 3]


@pytest.mark.parametrize(
    ("call", "delimiter"),
    [("csvread('raw.txt', 1, 0)", ","), (r"dlmread('raw.txt', '\t', 1, 0)", "\t")],
)
def test_an_empty_column_does_not_shift_the_others(tmp_path, call, delimiter):
    (tmp_path / "series.m").write_text(f"x = {call}; y = x(:, 2);")
    (tmp_path / "raw.txt").write_text(",b,c\n1,2,3,\n4,5,6,\n".replace(",", delimiter))
    assert list(jd.read_data(tmp_path / "series.m")["y"]) == [2, 5]
    (tmp_path / "raw.txt").write_text("a,b,c\n,2,3\n,5,6\n".replace(",", delimiter))
    with pytest.raises(jd.DataError, match="line 2 has an empty cell"):
        jd.read_data(tmp_path / "series.m")
