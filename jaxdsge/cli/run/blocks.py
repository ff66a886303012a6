"""The blocks that only commands read."""

import re

import numpy as np

import jaxdsge as jd
from jaxdsge.readers.dynare.commands import FileCommand
from jaxdsge.readers.dynare.statements import Piece, split_outside_brackets

_DATED = re.compile(r"([A-Za-z_]\w*)\s*(?:\(\s*([+-]?\d+)\s*\))?")


def _body(command: FileCommand, block: str) -> list[Piece]:
    if block not in command.blocks:
        raise jd.ModelError(f"{command.keyword} needs a {block} block before it.")
    return command.blocks[block].body


def conditional_paths(command: FileCommand) -> dict[str, np.ndarray]:
    """By variable, from period 1, with NaN where it is free."""
    body, paths = _body(command, "conditional_forecast_paths"), dict[str, np.ndarray]()
    for first in range(0, len(body), 3):
        words = [piece.flat.partition(" ") for piece in body[first : first + 3]]
        if [word[0] for word in words] != ["var", "periods", "values"]:
            raise body[first].error("write 'var NAME; periods ...; values ...;'.")
        spans = re.findall(r"(\d+)(?:\s*:\s*(\d+))?", words[1][2])
        values = list(filter(None, split_outside_brackets(words[2][2], ", ")))
        if len(spans) != len(values) or any(int(start) < 1 for start, _ in spans):
            raise body[first].error("give one value for each period or range of periods, from 1.")
        path = np.full(max(int(end or start) for start, end in spans), np.nan)
        for (start, end), value in zip(spans, values, strict=True):
            path[int(start) - 1 : int(end or start)] = command.number(body[first + 2].part(value))
        paths[words[0][2]] = path
    return paths


def shock_groups(command: FileCommand) -> dict[str, list[str]] | None:
    if not (wanted := command.options.get("use_shock_groups")):
        return None
    body, name = _body(command, "shock_groups"), command.blocks["shock_groups"].options.get("name")
    if isinstance(wanted, str) and wanted != (name or "default"):
        raise jd.ModelError(f"Only the last shock_groups block can be used, and not '{wanted}'.")
    pairs = (piece.flat.rpartition("=") for piece in body)
    return {label.strip(" '\""): shocks.replace(",", " ").split() for label, _, shocks in pairs}


def history(command: FileCommand) -> dict[str, float]:
    """The lags that histval sets. As in Dynare, it leaves the others at zero."""
    if "histval" not in command.blocks:
        return {}
    model = command.model
    lags = {name: 0.0 for name in model.states if name not in model.shocks}
    for piece in command.blocks["histval"].body:
        left, _, right = piece.flat.partition("=")
        if not (match := _DATED.fullmatch(left.strip())) or not right:
            raise piece.error("in histval, write 'NAME(PERIOD) = VALUE'.")
        if (state := f"{match[1]}({int(match[2] or 0) - 1})") in lags:
            lags[state] = command.number(piece.part(right))
    return lags


def matched_moments(command: FileCommand, centred: bool) -> list[str]:
    """As `jd.GMM` takes them. A lead becomes a lag of the other factors."""
    moments = []
    for piece in _body(command, "matched_moments"):
        factors = []
        for factor in piece.flat.split("*"):
            base, _, power = factor.partition("^")
            match = _DATED.fullmatch(base.strip())
            if not match or not (power or "1").strip().isdigit():
                raise piece.error("a matched moment is a product, such as c * y(-1) or c^2.")
            factors += [(match[1], int(match[2] or 0))] * int(power or 1)
        latest = max(date for _, date in factors)
        terms = [name if date == latest else f"{name}({date - latest})" for name, date in factors]
        if not centred:
            moments.append(f"mean({' * '.join(terms)})")
        elif len(terms) == 2:
            moments.append(f"cov({', '.join(terms)})")
        elif len(terms) > 2:
            raise piece.error("with prefilter, only moments of first and second order are matched.")
    return list(dict.fromkeys(moments))
