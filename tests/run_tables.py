"""The tables that `jaxdsge run` gives, and how they compare with Dynare's recorded values."""

import contextlib
import io
import json
import shutil

import numpy as np
import pandas as pd
from folders import REFERENCE

from jaxdsge.cli import main

SEQUENCES = REFERENCE / "sequences"
# For each recorded value: the start of our table's title, and the part of it.
PLACES = {
    "steady": ("Steady state", lambda table: table["value"]),
    "mean": ("Moments", lambda table: table["mean"]),
    "variance": ("Moments", lambda table: table["variance"]),
    "autocorrelation": ("Autocorrelations", lambda table: table.iloc[:, -1]),
    "response": ("Responses to e", lambda table: table["y"]),
    "forecast": ("Forecasts", lambda table: table["p"]),
    "decomposition": ("Decomposition of p", lambda table: table["e"]),
    "smoothed": (("Smoothed logarithms", "Smoothed variables"), lambda table: table["k"]),
    "estimate": ("Estimates", lambda table: table.loc[["rho"]].iloc[:, 0]),
    "posterior": ("At these values", lambda table: table.loc["log posterior"]),
}


def run(path, folder, *flags):
    """The exit status, what was printed, and the tables of each command by its name."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        status = main(["run", str(path), "--output", str(folder / "results"), "--json", *flags])
    answer, tables = json.loads(printed.getvalue()), {}
    for command in answer.get("commands", []):
        frames = {title: pd.DataFrame(rows).T for title, rows in command["tables"].items()}
        tables.setdefault(command["command"], []).append(frames)
    return status, answer, tables


def run_text(text, folder, *flags):
    (folder / "model.mod").write_text(text)
    return run(folder / "model.mod", folder, *flags)


def titled(tables, start):
    (found,) = (table for title, table in tables.items() if title.startswith(start))
    return found


def run_sequence(statements, folder):
    shutil.copytree(SEQUENCES, folder, dirs_exist_ok=True)
    text = (SEQUENCES / "head.mod").read_text() + "\n".join(statements)
    with contextlib.redirect_stderr(io.StringIO()):
        return run_text(text, folder, "--no-report", "--no-check", "--starts", "1")[1]


def differences(answer, records):
    """A sentence for each of Dynare's values that ours is not."""
    ours = answer.get("commands", [])[1:]  # The first is the steady state of head.mod.
    if [each["command"] for each in ours] != [record["command"] for record in records]:
        return [f"Not all commands were carried out: {answer.get('error')}"]
    found, tolerance = [], 1e-7
    for command, record in zip(ours, records, strict=True):
        # Dynare's optimisers stop early, its GMM has one more period in the weights of a lagged
        # moment, and all that follows depends on their estimates.
        tolerance = 5e-3 if "estimate" in record else tolerance
        for name in record.keys() & PLACES.keys():
            start, part = PLACES[name]
            rows = [rows for title, rows in command["tables"].items() if title.startswith(start)]
            values = part(pd.DataFrame(rows[0]).T).to_numpy(float) if rows else np.zeros(0)
            expected = np.array(record[name])
            allowed = tolerance * np.abs(expected).max() + 1e-9
            if values.shape != expected.shape or not np.abs(values - expected).max() <= allowed:
                found.append(f"line {command['line']}, {name}: {values[:4]}, not {expected[:4]}")
    return found
