"""What all commands share: the model, its parameters and the solver.

A command's file imports JAX and pandas only in the functions that need them, so that its help and
a model's syntax error come at once.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxdsge as jd
from jaxdsge import examples
from jaxdsge.readers.dynare import macro_values
from jaxdsge.readers.model_file import load_estimation

if TYPE_CHECKING:
    import pandas as pd

    from jaxdsge.solvers.solver import Solver


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the model, and the options that choose its solver, parameters and macros."""
    add, method = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("model", metavar="MODEL", help=f"a file, or one of: {', '.join(examples.NAMES)}")
    method(
        "--level",
        type=_level,
        help="solve globally at this level; auto raises it until the results settle (the default "
        "for a .dge file, and for a .mod file that states no order if its kink often binds)",
    )
    method("--order", type=int, help="solve by perturbation (default for a .mod file: its own)")
    method(
        "--piecewise",
        type=int,
        nargs="?",
        const=True,  # for the solver's own default horizon
        metavar="HORIZON",
        help="solve piecewise linearly, as OccBin does (the default with occbin_constraints)",
    )
    add("--tensor", action="store_true", help="with --level: a full grid, not a sparse one")
    add("--no-pruning", action="store_true", help="do not prune a solution of order 2 or 3")
    many: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME=VALUE"}
    add("--set", type=_number, help="a parameter, as in tau=2 or 'stderr Ea=0.01'", **many)
    add("--define", "-D", help="a macro variable of a .mod file", **many)


def _number(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form NAME=NUMBER") from None


def is_bundled(name: str, among: dict[str, Path]) -> bool:
    """Whether the name means one of these examples. A file of that name comes first."""
    return name in among and not Path(name).is_file()


def defines(options: argparse.Namespace) -> dict[str, Any]:
    """The macro variables of the options -D. Each may use those before it."""
    found: dict[str, Any] = {}
    for key, _, text in (define.partition("=") for define in options.define):
        found[key.strip()] = macro_values.defined_by_option(text, found)
    return found


def model_path(name: str) -> Path:
    path = examples.MODELS[name] if is_bundled(name, examples.MODELS) else Path(name)
    if not path.exists():
        raise jd.ModelError(f"'{name}' is no file, and no example ({', '.join(examples.NAMES)}).")
    return path


def load(options: argparse.Namespace, at_estimation: bool = False) -> jd.Model:
    """The model that the options name; with `at_estimation`, as at its first estimation."""
    name, macros = options.model, defines(options)
    if name == "multi_country" and not Path(name).is_file():
        countries = macros.pop("countries", 2)
        if macros or not isinstance(countries, int | float) or countries % 1:
            raise jd.Error("multi_country takes one definition, as in -D countries=3.")
        return jd.example(name, countries=int(countries))
    return (load_estimation if at_estimation else jd.load)(model_path(name), defines=macros)


def solver(options: argparse.Namespace, model: jd.Model, file_order: int | None) -> Solver:
    """The solver that the options ask for, or else the default given the file's order."""
    from jaxdsge.solution.solve import default_solver

    if options.tensor and options.level is None:
        raise jd.Error("--tensor needs --level.")
    if options.level is not None:
        chosen: Solver = (jd.Tensor if options.tensor else jd.Smolyak)(options.level)
    elif options.order is not None:
        chosen = jd.Perturbation(options.order)
    elif options.piecewise is not None:
        has_horizon = options.piecewise is not True
        chosen = jd.PiecewiseLinear(options.piecewise) if has_horizon else jd.PiecewiseLinear()
    else:
        chosen = default_solver(model, dict(options.set), file_order)
    if options.no_pruning and chosen.degree < 2:
        raise jd.Error("--no-pruning needs a solution of order 2 or 3.")
    return jd.Perturbation(chosen.degree, pruning=False) if options.no_pruning else chosen


def _level(text: str) -> int | str:
    if text != "auto" and not text.lstrip("-").isdigit():
        raise argparse.ArgumentTypeError(f"'{text}' is neither a whole number nor auto")
    return text if text == "auto" else int(text)


def row_or_date(text: str) -> int | str:
    return int(text) if text.lstrip("-").isdigit() else text


def text(table: pd.DataFrame, digits: int = 8, **options: Any) -> str:
    return table.to_string(float_format=f"{{:.{digits}g}}".format, **options)
