"""The blocks that give shocks a value for each period."""

import pytest
from mod_files import BASE

import jaxdsge as jd

pytestmark = pytest.mark.filterwarnings("ignore:Skipped")
OBSERVED = BASE + "varobs y; shocks; var e = 1; var u = 1; end;\n"
SCALED = """heteroskedastic_shocks;
    var e; periods 2:3, 5; scales 9 (2*b); var u; periods 2; values 0.6; end;\n"""


@pytest.mark.parametrize("command", ["", "stoch_simul;", "estimation(heteroskedastic_filter);"])
def test_heteroskedastic_shocks_give_factors_and_standard_deviations(command):
    replaced = "heteroskedastic_shocks; var u; periods 9; scales 2; end;"
    text = OBSERVED + replaced + SCALED.replace(";", "(overwrite);", 1) + command
    assert jd.parse(text).file_options.heteroskedastic_shocks == (
        ("e", 2, "scales", 9),
        ("e", 3, "scales", 9),
        ("e", 5, "scales", 4),
        ("u", 2, "values", 0.6),
    )


def test_an_estimation_must_ask_for_them():
    with pytest.warns(jd.ResultWarning, match="lacks the option heteroskedastic_filter"):
        assert not jd.parse(f"{OBSERVED}{SCALED}estimation;").file_options.heteroskedastic_shocks


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ("var e; periods 1; scales 2; var e; periods 1; values 2;", "either a scale or a value"),
        ("var e; periods 1; scales -2;", "negative"),
        ("var e; periods 2020Q2; scales 2;", "whole numbers"),
        ("var e; periods 1 2 3; scales 2 3;", "one value for each"),
        ("var e; periods 1; scales (guess(1));", "cannot be evaluated"),
        ("var y; periods 1; scales 2;", "'y' is not a shock"),
        ("var e; scales 2;", "write 'var NAME; periods"),
    ],
)
def test_heteroskedastic_shocks_that_cannot_be_followed(entries, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.Likelihood(jd.parse(f"{OBSERVED}heteroskedastic_shocks; {entries} end;"), {"y": [1.0]})
