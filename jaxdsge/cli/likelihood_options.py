"""The likelihood that a command's options ask for: the file's own, but for what they override."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any

import jaxdsge as jd
from jaxdsge import examples
from jaxdsge.cli import common, methods


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the data, and the options that choose the sample and the filter's start."""
    add, default = parser.add_argument, "(default: the model file's own)"
    bundled = ", ".join(examples.DATA)
    add("data", metavar="DATA", nargs="?", help=f"a file, or one of: {bundled} {default}")
    add(
        "--sheet",
        metavar="NAME",
        help=f"of a workbook: its name, else number from 1 {default}",
    )
    add(
        "--first-obs",
        type=common.row_or_date,
        metavar="ROW",
        help=f"the first row to use, from 1, or its date {default}",
    )
    add("--last-obs", type=common.row_or_date, metavar="ROW", help=f"the last row to use {default}")
    add("--nobs", type=int, metavar="ROWS", help=f"how many rows to use {default}")
    add(
        "--presample",
        type=int,
        metavar="ROWS",
        help=f"first rows left out of the likelihood {default}",
    )
    add(
        "--error-scales",
        metavar="FILE",
        help="a table like the data, whose columns multiply those series' measurement errors",
    )
    add(
        "--shock-scales",
        metavar="FILE",
        help="a table with the data's rows, whose columns multiply those shocks' sizes",
    )
    add(
        "--init",
        choices=["stationary", "steady_state", "diffuse", "wide"],
        help="the state before the first row (default: the model file's own, but steady_state for "
        "the bundled simulated data, which start there)",
    )


def likelihood(options: argparse.Namespace) -> jd.Likelihood:
    """The likelihood of the file's first estimation, with the options' changes."""
    model = common.load(options, at_estimation=True)
    for name, _ in options.set:
        if model.calibration.canonical_name(name) in model.estimated:
            raise jd.ModelError(f"--set {name} would have no effect: it is estimated.")
    model = replace(model, file_options=replace(model.file_options, **_overrides(options)))
    data, init, filter = options.data, options.init, methods.filter(options)
    if data is None and not model.file_options.data_file:
        bundled = common.is_bundled(options.model, examples.MODELS)
        data = examples.OWN_DATA.get(options.model) if bundled else None
        if data is None:
            raise jd.DataError("This model needs data: jaxdsge estimate MODEL DATA.")
    if data is not None and common.is_bundled(data, examples.DATA):
        init = init or ("steady_state" if data in examples.STARTS_AT_STEADY_STATE else None)
        data = examples.DATA[data]
    if options.sheet is not None:
        file_options = model.file_options
        data = jd.read_data(
            str(data or file_options.data_file),
            sheet=file_options.sheet,
            cells=file_options.xls_range,
        )
    solver = common.solver(options, model, model.file_options.estimate_order)
    from jaxdsge.likelihood.file_estimation import of_file

    specification = of_file(model, data, solver, filter, init, dict(options.set))
    files = options.error_scales, options.shock_scales
    specification = specification.with_scales(*(file and jd.read_data(file) for file in files))
    specification.warn_about_scale()
    return jd.Likelihood.of(specification)


def _overrides(options: argparse.Namespace) -> dict[str, Any]:
    """The fields of the file's `FileOptions` that the command line replaces."""
    names = ("first_obs", "last_obs", "nobs", "presample")
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if "nobs" in given or "last_obs" in given:  # Either replaces the file's end of the sample.
        given = {"nobs": None, "last_obs": None} | given
    if options.sheet is not None:
        from jaxdsge.readers.tables.excel import NameOrNumber

        given["sheet"] = NameOrNumber(options.sheet)
    return given
