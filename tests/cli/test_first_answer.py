"""What the command line answers before it imports JAX, and how it prints rounding noise."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxdsge.cli import main
from jaxdsge.report.page import without_noise

WITHOUT_LIBRARIES = """
import sys
sys.modules.update(dict.fromkeys(["pandas", "sympy", "scipy", "jaxlib"]))  # Their import fails.
from jaxdsge.cli import main
sys.exit(main())
"""


def run(*arguments):
    command = [sys.executable, "-c", WITHOUT_LIBRARIES, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def test_help_needs_no_heavy_library():
    listed = run("--help").stdout.partition("{")[2].partition("}")[0].split(",")
    assert {"solve", "estimate"} < set(listed)
    for command in listed:
        done = run(command, "--help")
        assert (done.returncode, done.stderr) == (0, "")
        assert done.stdout.startswith(f"usage: jaxdsge {command}")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.mod", "var y; varexo e;\nmodel; y = 0.5*y(-1 + e; end;"),
        ("a.dge", "$ModelSpec\nA_f = (0.5*A + Ea;"),
    ],
)
@pytest.mark.parametrize("command", ["solve", "estimate"])
def test_nor_does_a_syntax_error(tmp_path, name, text, command):
    (tmp_path / name).write_text(text)
    done = run(command, tmp_path / name)
    assert done.returncode == 2
    assert "line 2: syntax error" in done.stderr


def test_rounding_noise_is_printed_as_zero(tmp_path, capsys):
    # In exact arithmetic gap is 0, and z does not depend on y(-1).
    (tmp_path / "a.mod").write_text("""var y a b gap z; varexo e u; model;
        y = 0.7*y(-1) + e; a = 0.1*y; b = 0.2*y; gap = 0.3*y - a - b; z = gap + u; end;
        shocks; var e = 1; var u = 1; end; stoch_simul(order=1);""")
    assert main(["solve", str(tmp_path / "a.mod")]) == 0
    printed = capsys.readouterr().out
    assert "e-" not in printed
    assert ["gap", "0", "0", "NaN"] in map(str.split, printed.splitlines())


def test_a_variable_in_small_units_is_no_noise():
    rows = [[40.0, 4.9e-18, 1e-9], [2e-13, -3e-15, 1e-30], [5e-17, -1e-18, np.nan]]
    expected = [[40.0, 0, 1e-9], [2e-13, -3e-15, 0], [0, 0, np.nan]]
    np.testing.assert_array_equal(without_noise(pd.DataFrame(rows)), expected)
