"""The package without its optional dependencies."""

import re
import subprocess
import sys
import tomllib

import pandas as pd
from folders import ROOT, TESTS

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SCRIPT = """
import sys
sys.modules.update(dict.fromkeys(sys.argv[2:]))  # Importing any of them now fails.
import jaxdsge as jd
import jaxdsge.cli

assert list(jd.read_data("data.xlsx")["x"]) == [1]
posterior = jd.load_results(sys.argv[1])
for use in (
    posterior.to_arviz,
    lambda: jd.maximize(posterior.likelihood, jd.CMAES()),
):
    try:
        use()
    except jd.Error as problem:
        print(problem)
"""


def test_it_imports_without_extras_and_names_each_one_that_is_missing(tmp_path):
    pd.DataFrame({"x": [1.0]}).to_excel(tmp_path / "data.xlsx")
    extras = PROJECT["optional-dependencies"]
    modules = {re.match(r"\w+", own)[0] for extra in extras.values() for own in extra} - {"jax"}
    saved = TESTS / "format_1/finished.jaxdsge"
    command = [sys.executable, "-c", SCRIPT, saved, *modules, "IPython", "ipywidgets"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    named = re.findall(r'pip install "\.\[(\w+)\]"', done.stdout)
    assert named == ["arviz", "cma"]
    assert set(named) <= extras.keys()
