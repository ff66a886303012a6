"""A small Dynare file that tests extend, and ways to read it."""

import pytest

import jaxdsge as jd

HEAD = "var x y; varexo e u; parameters a b;\n"
BLOCK = "model; x = a*x(-1) + e; y = b + x + u; end;\n"
BASE = HEAD + "a = 0.5; b = 2;\n" + BLOCK  # three lines


def skipping(text, notice):
    with pytest.warns(jd.ResultWarning, match=notice) as caught:
        model = jd.parse(text)
    assert len(caught) == 1
    return model


def value_of(expression, before=""):
    return jd.parse(f"{HEAD}{before}\na = {expression};\n{BLOCK}").params["a"]
