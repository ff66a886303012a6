import json

import pytest
from folders import REFERENCE
from mod_files import BLOCK, HEAD, skipping, value_of

import jaxdsge as jd
from jaxdsge.readers.dynare.folder import Folder
from jaxdsge.readers.dynare.macro import Macros

AGREED = json.loads((REFERENCE / "macros.json").read_text())


def expanded(text):
    lines = (line.strip() for _, line in Macros(Folder(None), {}).expand(text))
    return "\n".join(filter(None, lines))


@pytest.mark.parametrize("group", AGREED)
def test_macros_expand_as_in_dynares_preprocessor(group):
    head, cases = AGREED[group]["head"], AGREED[group]["cases"]
    assert {text: expanded(head + text) for text in cases} == cases


def test_dynares_slips_are_not_copied():
    # Dynare 5.3 gives the arc tangent for asin, and reads 1d2 as 1.
    assert expanded("@{2*asin(1)} @{1d2}") == "3.14159265358979 100"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("@#ifdef a && b\n@#endif", "line 1: @#ifdef takes one name"),
        ("@#if 0\n@#else\n@#elseif 1\n@#endif", "line 3: @#elseif cannot follow @#else"),
        ("@{1 +\n1}\n@{(real) [1, 2]}", r"line 3: .*\[1, 2\] is not one value"),
        ("@#define f(x) = x\n@{f(1, 2)}", "'f' takes 1 argument"),
        ("@{1e16:1e16 + 4}", "items in a macro array"),
    ],
)
def test_what_has_no_clear_meaning_is_refused(text, message):
    with pytest.raises(jd.ModelError, match=message):
        expanded(text)


@pytest.mark.parametrize(
    ("macro", "value"),
    [
        ("@#define r = sum([i^2 for i in 1:4 when mod(i, 2) == 0])", 20),
        ("@#define f(x, y) = x - 2*y\n@#define r = f(7, \\\\\n 1)", 5),
        ('@#define s = "ab" + "c"\n@#define r = length(s) + (s[2] == "b") + ("z" in ["y"])', 4),
        ("@#define r = length([1, 2, 3] - [2]) + length([1, 2] * [3, 4]) + (0:0.5:2)[4]", 7.5),
        ("@#define r = 0\n@#for (i, j) in [(1, 2), (3, 4)] when i > 1\n"
         "@#define r = r + i*j\n@#endfor", 12),
        ("@#define n = 2\n@#if n == 1\n@#define r = 1\n@#elseif n == 2 && !false // so\n"
         "@#ifdef m\n@#define r = 2\n@#else\n@#define r = 3\n@#endif\n"
         "@#else\n@#define r = 4\n@#endif", 3),
        ("@#define r = 1\n@#ifndef r\n@#define r = 2\n@#endif", 1),
        ('@#define r = (real) "2.5" + defined(r)', 2.5),
    ],
)  # fmt: skip
def test_macros(macro, value):
    assert value_of("@{r}", macro) == value


def test_includes_defines_and_their_line_numbers(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/values.inc").write_bytes(
        "// Galí\r\na = @{level};\r\nb = 1;".encode("latin-1")
    )
    (tmp_path / "main.mod").write_text(
        f'{HEAD}@#includepath "parts"\n@#include "values.inc"\n{BLOCK}'
    )
    assert jd.load(tmp_path / "main.mod", defines={"level": 0.25}).params["a"] == 0.25
    with pytest.raises(jd.ModelError, match=r"line 2 of values\.inc: the macro variable 'level'"):
        jd.load(tmp_path / "main.mod")


def test_options_on_the_first_line():
    text = f"// --+ options: -Dlevel=0.25, nolog +--\n{HEAD} a = @{{level}}; {BLOCK}"
    assert skipping(text, "the option nolog").params["a"] == 0.25
