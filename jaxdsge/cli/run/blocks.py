"""Read the blocks that belong to a command and not to the model, such as shock_groups."""

import re

import numpy as np

import jaxdsge as jd
from jaxdsge.readers.dynare.commands import Block, FileCommand
from jaxdsge.readers.dynare.script.history import dated
from jaxdsge.readers.dynare.script.paths import by_period
from jaxdsge.readers.dynare.statements import Piece, split_outside_brackets

Response = tuple[str, str, int]  # shock, variable, and period from 1


def _required(command: FileCommand, keyword: str) -> list[Block]:
    if not (blocks := command.blocks(keyword)):
        raise jd.ModelError(f"{command.keyword} needs a {keyword} block before it.")
    return blocks


def _entries(block: Block, required: str, optional: str = "") -> list[dict[str, Piece]]:
    """Statements such as 'var y; periods 1:2; values 4;', each with its parts by their keywords."""
    entries: list[dict[str, Piece]] = []
    for piece in block.body:
        word = re.split(r"\W", piece.flat)[0]
        if not entries or (word.startswith("var") and "values" in entries[-1]):
            entries.append({})
        entries[-1][word if word not in entries[-1] else ""] = piece.part(piece.flat[len(word) :])
    for entry in entries:
        if entry.keys() - {optional or "var"} | {"var"} != set(required.split()):
            form = " ".join(f"{word} ...;" for word in required.split())
            raise next(iter(entry.values())).error(f"write '{form}'.")
    return entries


def conditional_paths(command: FileCommand) -> dict[str, np.ndarray]:
    """By variable, its conditional_forecast_paths from period 1, with NaN where it is free.

    The variables are in the order of their declaration, as Dynare takes them.
    """
    block, paths = _required(command, "conditional_forecast_paths")[-1], {}
    for entry in _entries(block, "var periods values"):
        if entry["var"].flat in paths:
            raise entry["var"].error(f"'{entry['var'].flat}' has a path already.")
        values = by_period(block.numbers, entry["periods"], entry["values"])
        periods = range(1, max(values) + 1)
        paths[entry["var"].flat] = np.array([values.get(period, np.nan) for period in periods])
    return {name: paths[name] for name in command.model.policies if name in paths} | paths


def shock_groups(command: FileCommand) -> dict[str, list[str]] | None:
    """The shocks of each group that use_shock_groups asks for; None without that option."""
    if not (wanted := command.options.get("use_shock_groups")):
        return None
    name = wanted if isinstance(wanted, str) else "default"
    by_name = {b.options.get("name", "default"): b for b in _required(command, "shock_groups")}
    if name not in by_name:
        raise jd.ModelError(f"No shock_groups block before it has the name '{name}'.")
    pairs = (piece.flat.rpartition("=") for piece in by_name[name].body)
    return {label.strip(" '\""): shocks.replace(",", " ").split() for label, _, shocks in pairs}


def matched_moments(command: FileCommand, centred: bool) -> list[str]:
    """The matched_moments as `jd.GMM` takes them. A lead becomes a lag of the other factors."""
    moments = []
    for piece in _required(command, "matched_moments")[-1].body:
        factors = []
        for factor in piece.flat.split("*"):
            base, _, power = factor.partition("^")
            if not (term := dated(base)) or not (power or "1").strip().isdigit():
                raise piece.error("a matched moment is a product, such as c * y(-1) or c^2.")
            factors += [term] * int(power or 1)
        latest = max(date for _, date in factors)
        terms = [name if date == latest else f"{name}({date - latest})" for name, date in factors]
        if not centred:
            moments.append(f"mean({' * '.join(terms)})")
        elif len(terms) == 2:
            moments.append(f"cov({', '.join(terms)})")
        elif len(terms) > 2:
            raise piece.error("with prefilter, only moments of first and second order are matched.")
    return list(dict.fromkeys(moments))


def matched_responses(command: FileCommand) -> tuple[dict[Response, float], np.ndarray]:
    """The matched_irfs, sorted, and the matrix of their weights. Those of no weight are dropped."""
    values, diagonal = dict[Response, float](), dict[Response, float]()
    for block in _required(command, "matched_irfs"):
        for entry in _entries(block, "var varexo periods values", "weights"):
            pair, periods = (entry["varexo"].flat, entry["var"].flat), entry["periods"]
            for table, word in ((values, "values"), (diagonal, "weights")):
                given = by_period(block.numbers, periods, entry.get(word, periods.part("1")))
                table.update({(*pair, period): x for period, x in given.items()})
    order = sorted(values)
    weights = np.diag([diagonal[response] for response in order])
    for block in command.blocks("matched_irfs_weights"):
        for piece in block.body:
            *names, weight = split_outside_brackets(piece.flat, ",")
            terms = zip(names[1::2], map(dated, names[::2]), strict=False)
            pairs = [(shock, *term) for shock, term in terms if term]
            number = block.numbers(piece.part(weight))
            if len(names) != 4 or len(pairs) != 2 or len(number) != 1 or set(pairs) - set(order):
                raise piece.error("write 'y(1), e, y(2), e, WEIGHT' for two of the matched_irfs.")
            i, j = map(order.index, pairs)
            weights[i, j] = weights[j, i] = number[0]
    counts = np.asarray(weights.any(axis=0))
    kept = {response: values[response] for response, on in zip(order, counts, strict=True) if on}
    return kept, weights[np.ix_(counts, counts)]
