"""Files that ask for too much are refused. Without the limits, most of these would never end."""

import struct
import zipfile
import zlib

import openpyxl
import pytest
from folders import ROOT
from mod_files import BASE
from models import ASSET

import jaxdsge as jd
from jaxdsge.readers import limits

pytestmark = pytest.mark.filterwarnings("ignore:Skipped")


def equation(text, before=""):
    return f"{BASE} var z; model; {before} z = {text}; end;"


def chain(first, step, count=60):
    return first + "".join(step.format(new=n + 1, old=n) for n in range(count))


LONG = "@#for i in 1:3000\n"
REFUSED = {
    "parentheses": (equation("exp(" * 5000 + "x" + ")" * 5000), "levels of nesting"),
    "signs": (ASSET.replace("rho = 0.5", "rho = " + "-" * 5000 + "1"), "levels of nesting"),
    "deep locals": (equation("v200", chain("#v0 = x;", "#v{new} = sin(v{old});", 200)), "nesting"),
    "doubling definitions": (
        ASSET + chain("$ModelSpec V0 := D;", "V{new} := sin(V{old}) + cos(V{old});"), "terms"
    ),
    "tower": (equation("9^(9^9)"), "not a finite"),
    "bare tower": (equation("9^9^9"), r"write a\^b\^c"),
    "tower of exp": (equation("exp(exp(exp(exp(exp(9)))))"), "not a finite"),
    "exact powers": (equation("(" * 9 + "2*x" + ")^64" * 9), "not a finite"),
    "exact logarithm": (equation("exp(1e15*log(2*x))"), "not a finite"),
    "squares": (equation("v60", chain("#v0 = 3;", "#v{new} = v{old}*v{old};")), "not a finite"),
    "lag": (equation("x(-1e9)"), "periods in a lead or lag"),
    "lag of a lag": (equation("v(-999)", "#v = x(-999);"), "periods in a lead or lag"),
    "range": (BASE + "@#define r = 1:1e12", "items in a macro array"),
    "product": (BASE + "@#define r = [1, 2]^200", "items in a macro array"),
    "power": (BASE + "@#define r = []^1e12", "items in a macro array"),
    "string": (BASE + '@#define s = "ab"\n' + "@#define s = s + s\n" * 60, "items in a macro"),
    "difference": (BASE + "@#define r = (1:1e5) - (1:1e5)", "macro steps"),
    "loops": (BASE + LONG * 3 + "@#endfor\n" * 3, "macro steps"),
    "output": (BASE + LONG + "%" * 3000 + "\n@#endfor", "characters after macro expansion"),
    "recursion": (BASE + "@#define f(n) = f(n)\n@{f(1)}", "calls itself"),
    "blocks": (BASE + "@#if 1\n" * 200 + "@#endif\n" * 200, "levels of nesting"),
    "MATLAB range": (BASE + "v = 1:1e12;", "numbers that MATLAB code builds"),
    "MATLAB matrix": (BASE + "v = [1 2];\n" + "v = [v v];\n" * 60, "numbers that MATLAB"),
    "brackets": (BASE + "v = [\n" * 500, "never closed"),
    "text": (BASE + " " * 5_000_001, "bytes in a model file"),
}  # fmt: skip


@pytest.mark.parametrize("name", REFUSED)
def test_models_past_a_limit(name):
    text, message = REFUSED[name]
    with pytest.raises(jd.ModelError, match=message):
        jd.parse(text)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE + "@#define f(n) = n < 1 || f(n - 1) + f(n - 1)\n@{f(30)}", "macro steps"),
        (BASE + "@#define v = 1\n" + "@#define v = [v, v]\n" * 60, "macro"),
        (BASE + "@#for i in 1:21000\nvar v@{i};\n@#endfor", "declared names"),
        (BASE + chain("", "var z{new}; model; z{new} = z{new}(-999); end;", 6), "variables added"),
    ],
    ids=["calls", "arrays", "names", "lags"],
)
def test_limits_that_take_seconds_to_reach(text, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.parse(text)


@pytest.mark.thorough
def test_a_model_just_inside_the_limit_on_nesting_solves():
    depth = limits.NESTING.most - 5
    model = jd.parse(equation("sin(" * depth + "x" + ")" * depth))
    assert jd.solve(model).to_frame().loc["z", "e"] == pytest.approx(1)


@pytest.mark.parametrize(
    "tail", ["@{" * 10**5, "\r" * 10**5, "@#echo " + "/* " * 10**5, "x = 1 " + "/* " * 30_000],
    ids=range(4),
)  # fmt: skip
def test_text_that_a_careless_pattern_would_search_again_and_again(tail):
    with pytest.raises(jd.ModelError):
        jd.parse("var x;" + tail)


def test_includes(tmp_path):
    (tmp_path / "a.mod").write_text('@#include "b.mod"')
    (tmp_path / "b.mod").write_text('@#include "a.mod"')
    with pytest.raises(jd.ModelError, match="includes itself"):
        jd.load(tmp_path / "a.mod")
    for n in range(40):
        (tmp_path / f"{n}.mod").write_text(f'@#include "{n + 1}.mod"')
    with pytest.raises(jd.ModelError, match="30 levels of @#include"):
        jd.load(tmp_path / "0.mod")


def test_nothing_is_run_as_python(tmp_path):
    code = f"__import__('pathlib').Path('{tmp_path}/ran').touch()"
    assert "a" not in jd.parse(f"{BASE}a = {code};").params
    for text in (equation(code), f"{BASE}@{{{code}}}", ASSET.replace("0.9", code)):
        with pytest.raises(jd.ModelError):
            jd.parse(text)
    assert not (tmp_path / "ran").exists()


def test_data_past_a_limit(tmp_path, monkeypatch):
    with (tmp_path / "long.csv").open("wb") as file:
        file.truncate(limits.DATA_FILE.most + 1)
    (tmp_path / "wide.csv").write_text("a,b\n1,2\n" + "," * 5_000_001)
    (tmp_path / "digits.csv").write_text("a\n" + "1" * 10**5 + "x")
    book = openpyxl.Workbook()
    book.active["A1000"] = book.active["XFD1"] = 1
    book.save(tmp_path / "sparse.xlsx")
    monkeypatch.setattr(limits, "UNPACKED", limits.Limit(10**6, "unpacked bytes"))
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(2 * 10**6))
    packed = zlib.compress(bytes(2 * 10**6))
    header = b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed))
    (tmp_path / "packed.mat").write_bytes(header + packed)
    for name, message in {
        "long.csv": "bytes in a data file",
        "wide.csv": "cells",
        "digits.csv": "no row of numbers",
        "sparse.xlsx": "cells",
        "packed.xlsx": "unpacked bytes",
        "packed.mat": "unpacked bytes",
    }.items():
        with pytest.raises(jd.DataError, match=message):
            jd.read_data(tmp_path / name)


def test_the_docs_state_every_limit():
    page = (ROOT / "docs/limits.md").read_text("utf-8").replace("`", "")
    for limit in vars(limits).values():
        if isinstance(limit, limits.Limit):
            assert f"| {limit.most:,} | {limit.of}" in page
