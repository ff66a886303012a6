"""The shocks blocks: sizes, correlations and distributions of shocks and measurement errors."""

import re

import numpy as np

from jaxdsge.errors import Error, suggestion
from jaxdsge.readers.dynare.script.correlations import groups, product, square_root
from jaxdsge.readers.dynare.script.memory import Memory, Number
from jaxdsge.readers.dynare.script.paths import discard, shock_paths
from jaxdsge.readers.dynare.script.settings import Pair, Settings
from jaxdsge.readers.dynare.statements import Piece, Statement, split_outside_brackets
from jaxdsge.readers.matlab.values import Unknown, as_value, known, objects
from jaxdsge.readers.shock_laws import LAWS, arguments_of, usual_name

_ENTRY = re.compile(r"(var|corr)\s+(\w+)\s*(?:,\s*(\w+)\s*)?(?:=(.*))?", re.IGNORECASE)
_DISTRIBUTION = re.compile(r"distribution\s+(\w+)\s*(?:\((.*)\))?", re.IGNORECASE)


def set_covariance_matrix(statement: Statement, memory: Memory, settings: Settings) -> None:
    """Follow Sigma_e = [...], which holds the upper or lower triangle in the order of varexo."""
    shocks, where = memory.declared.shocks, statement.whole
    written = re.fullmatch(r"\[(.*)\]", ";".join(row.flat for row in statement.body))
    rows = [split_outside_brackets(row, ", ") for row in (written[1] if written else "").split(";")]
    rows = [entries for row in rows if (entries := list(filter(None, row)))]
    lengths, count = list(map(len, rows)), len(shocks)
    if lengths not in (list(range(1, count + 1)), list(range(count, 0, -1))):
        raise where.error(
            f"Sigma_e needs the upper or the lower triangle of a {count} x {count} matrix, as in "
            "[1 (2*a); 4]. Or write a shocks block."
        )
    covariance = objects([0.0] * count**2, (count, count))
    places = np.tril_indices(count) if lengths[:1] == [1] else np.triu_indices(count)
    for i, j, text in zip(*places, (text for row in rows for text in row), strict=True):
        covariance[i, j] = covariance[j, i] = memory.evaluator.value_to_store(
            memory.number(where.part(text))
        )
    settings.sized.update(shocks)
    settings.correlations = {p: r for p, r in settings.correlations.items() if p[0] not in shocks}
    memory.set_field("M_", "Sigma_e", as_value(covariance))
    memory.set_field("M_", "Correlation_matrix", np.eye(count))


class ShocksBlock:
    """One shocks block, which the constructor applies to `memory` and `settings`.

    Attributes:
        deterministic: The block's 'var', 'periods' and 'values' pieces, which are no part of the
            stochastic model.
    """

    def __init__(self, block: Statement, memory: Memory, settings: Settings):
        self._memory, self._settings = memory, settings
        self._variances: dict[str, Number] = {}
        # Each pair's number, and whether that is a correlation rather than a covariance.
        self._pairs: dict[Pair, tuple[Number, bool]] = {}
        self.deterministic: list[Piece] = []
        if "overwrite" in block.options:
            settings.laws.clear()
            discard(settings.deterministic_shocks, memory)
            settings.correlations = dict.fromkeys(settings.correlations, 0.0)
        self._read(block)
        settings.deterministic_shocks += shock_paths(self.deterministic, memory, first=0)
        for names, *fields in groups(memory.declared):
            self._store(names, fields, block)

    def _read(self, block: Statement) -> None:
        memory, declared, subject = self._memory, self._memory.declared, None
        words = [re.split(r"\W", piece.flat)[0].lower() for piece in block.body]
        for piece, word, following in zip(block.body, words, [*words[1:], ""], strict=False):
            entry = _ENTRY.fullmatch(piece.flat)
            _, first, second, value = entry.groups() if entry else [None] * 4
            if entry:
                subject = None if second else first
            if word == "distribution":
                self._law(subject, piece)
            elif word == "stderr" and subject:
                size = memory.number(piece.after(len(word)))
                self._size(subject, product(size, size), piece)
            elif word in ("periods", "values") and subject:
                self.deterministic += [piece.part(f"var {subject}")] * (word == "periods") + [piece]
            elif first and second and value is not None:
                pair = declared.pair(first, second, piece)
                self._settings.sized.update(pair)
                self._settings.correlations.setdefault(pair, 0.0)
                self._pairs[pair] = memory.number(piece.part(value)), word == "corr"
            elif not first or second or word == "corr":
                raise piece.error(f"'{piece.flat}' is not supported in a shocks block.")
            elif value is not None:
                variance = memory.number(piece.part(value))
                if isinstance(variance, float) and variance < 0:
                    raise piece.error(f"the variance of {first} is negative.")
                self._size(first, variance, piece)
            elif following in ("var", "corr", ""):
                raise piece.error(
                    f"'{piece.flat}' needs a size, as in 'var {first}; stderr 0.01;'."
                )

    def _size(self, name: str, variance: Number, where: Piece) -> None:
        self._memory.declared.require_noise(name, where)
        self._settings.sized.add(name)
        self._variances[name] = variance

    def _store(self, names: list[str], fields: list[str], block: Statement) -> None:
        """Write the covariance and correlation matrices of the shocks, or of the errors.

        As in Dynare, a correlation becomes a covariance by the sizes at the end of its block.
        """
        memory, place = self._memory, {name: i for i, name in enumerate(names)}
        value_to_store = memory.evaluator.value_to_store
        covariance, correlation = (memory.array("M_", f, (len(names),) * 2) for f in fields)
        if "overwrite" in block.options:
            covariance[:] = correlation[:] = value_to_store(0.0)
            np.fill_diagonal(correlation, 1.0)
        for name in self._variances.keys() & place:
            covariance[place[name], place[name]] = value_to_store(self._variances[name])
        for pair in [pair for pair in self._settings.correlations if pair[0] in place]:
            i, j = (place[name] for name in pair)
            scale = product(square_root(covariance[i, i]), square_root(covariance[j, j]))
            if pair in self._pairs:
                value, is_correlation = self._pairs[pair]
                given = product(value, scale) if is_correlation else value
                covariance[i, j] = covariance[j, i] = value_to_store(given)
                correlation[i, j] = correlation[j, i] = value_to_store(
                    value if is_correlation else 0.0
                )
                if is_correlation and isinstance(value, float):
                    self._settings.correlations[pair] = value
            if isinstance(scale, float) and scale > 0 and isinstance(covariance[i, j], float):
                self._settings.correlations[pair] = covariance[i, j] / scale
            if abs(implied := self._settings.correlations[pair]) > 1 + 1e-12:
                raise block.whole.error(
                    f"the correlation of {' and '.join(pair)} would be {implied:.4g}."
                )
        for field, array in zip(fields, (covariance, correlation), strict=True):
            memory.set_field("M_", field, as_value(array))

    def _law(self, name: str | None, where: Piece) -> None:
        """Read 'distribution NAME(...)', an extension that Dynare does not have."""
        match = _DISTRIBUTION.fullmatch(where.flat)
        if name is None or match is None:
            raise where.error(
                "a distribution follows its shock, as in "
                "'var e; stderr 0.01; distribution student_t(5);'."
            )
        self._memory.declared.require_noise(name, where)
        self._settings.sized.add(name)
        kind = usual_name(match[1])
        if kind not in LAWS:
            hint = suggestion(match[1], map(str.lower, LAWS))
            raise where.error(f"'{match[1]}' is not a distribution for a shock.{hint}")
        given = split_outside_brackets(match[2], ",") if (match[2] or "").strip() else []
        if len(given) != len(wanted := arguments_of(kind)):
            takes = f"one argument, its {wanted[0]}" if wanted else "no argument"
            raise where.error(f"{match[1]} takes {takes}. The size is given by stderr.")
        if (line := self._memory.evaluator.doubt) is not None:
            raise where.error(f"the distribution depends on the MATLAB code on line {line}.")
        try:
            law = LAWS[kind](*(known(self._memory.number(where.part(text))) for text in given))
        except (Error, Unknown) as problem:
            raise where.error(f"the distribution of {name}: {str(problem).rstrip('.')}.") from None
        self._settings.laws[name] = law, where
