"""The values are Octave's, as written by reference/matlab_cases.py."""

import json
import re

import numpy as np
import pytest
from folders import REFERENCE
from numpy.testing import assert_allclose
from scipy import stats

from jaxdsge.readers.dynare.folder import Folder
from jaxdsge.readers.matlab import values
from jaxdsge.readers.matlab.interpreter import Interpreter

OCTAVE = json.loads((REFERENCE / "matlab.json").read_text())


def result(code, symbolic=False):
    """With `symbolic`, the code is translated first, as in a steady-state file."""
    evaluator = Interpreter(Folder(None))
    evaluator.run_text(OCTAVE["setting"])
    graph = evaluator.graph
    for name in "abvwA" if symbolic else "":
        numbers = evaluator.get(name)
        terms = {graph.new_input(): number for number in values.entries_of(numbers)}
        graph.calibration |= terms
        evaluator.set(name, values.objects(terms, numbers.shape))
    evaluator.run_text(code)
    found = values.numbers(evaluator.get("r"))
    with np.errstate(all="ignore"):
        return found.shape, graph.at_calibration(values.entries_of(found))


def disagreements(symbolic):
    wrong, refused = [], []
    for code, shape, entries in OCTAVE["cases"]:
        try:
            found = result(code, symbolic)
        except values.Unknown as reason:
            refused.append((code, str(reason)))
            continue
        if symbolic and np.isnan(found[1]).any():
            refused.append((code, "by way of a complex number"))
        elif found[0] != tuple(shape) or not np.allclose(found[1], entries, 1e-9, 1e-12):
            wrong.append((code, found, shape, entries))
    return wrong, refused


@pytest.mark.parametrize("symbolic", [False, True])
def test_each_value_is_octaves_or_is_refused_for_a_known_reason(symbolic):
    # Underdetermined systems, in which MATLAB and Octave differ, and fractional matrix powers.
    reasons = "many solutions|not finite|(whole|real) number is needed"
    if symbolic:
        reasons += "|depends on the parameters|complex number|2 are needed|Singular"
    wrong, refused = disagreements(symbolic)
    assert not wrong
    assert not [case for case in refused if not re.search(reasons, case[1])]
    assert len(refused) < 0.05 * len(OCTAVE["cases"])


@pytest.mark.parametrize("symbolic", [False, True])
def test_distribution_functions_with_all_their_arguments(symbolic):
    """Octave has these only in a package, so the values are SciPy's."""
    normal, lognormal = stats.norm(-1.25, 2), stats.lognorm(2, scale=np.exp(-1.25))
    calls = {
        "normcdf(a, b, 2)": normal.cdf(0.7),
        "normcdf(a, b, 2, 'upper')": normal.sf(0.7),
        "normpdf(a, b, 2)": normal.pdf(0.7),
        "norminv(a, b, 2)": normal.ppf(0.7),
        "normcdf(a, b)": stats.norm(-1.25).cdf(0.7),
        "logncdf(a, b, 2)": lognormal.cdf(0.7),
        "lognpdf(a, b, 2)": lognormal.pdf(0.7),
        "logninv(a, b, 2)": lognormal.ppf(0.7),
        "logncdf(b) + lognpdf(b)": 0,
        "gamcdf(a, 2, 3)": stats.gamma(2, scale=3).cdf(0.7),
        "normpdf(a, 0, b)": np.nan,
    }
    assert_allclose(result(f"r = [{', '.join(calls)}];", symbolic)[1], list(calls.values()), 1e-12)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("dot([1 2; 3 5], [1 3; 2 5])", [7, 31]),
        ("dot([1 2 3], [1; 2; 3])", [14]),
        ("norm([3 -2 5], -Inf)", [2]),
        ("[str2double(int2str(-2.5)) str2double(int2str(2.5))]", [-3, 3]),
    ],
)
def test_less_common_arguments(code, expected):
    assert result(f"r = {code};")[1] == expected


def test_interpolating_a_matrix_is_refused():
    with pytest.raises(values.Unknown, match="one value for each point"):
        result("r = interp1([1 2], [1 2; 3 5], 1.5);")


@pytest.mark.parametrize(
    "settings", ["struct()", "0", "50, 1e-5, 1e-6, struct()", "not_known, 1e-5, 1e-6, struct()"]
)
def test_dynare_solve_passes_on_the_right_arguments_in_each_release(settings):
    code = f"r = dynare_solve(@(x, c, d, s) x - c - d, 1, {settings}, 3, 4, struct());"
    assert_allclose(result(code)[1], [7])
