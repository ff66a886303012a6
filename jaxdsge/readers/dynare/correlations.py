"""Correlations from one shocks block to the next.

Dynare's simulations use the covariances, which stay when a later block changes a size. But to
estimate any size or correlation, it rebuilds them from the correlations as they were given.
"""

import math
from collections.abc import Collection, Iterator

from jaxdsge.model import symbols
from jaxdsge.readers.dynare.statements import Piece
from jaxdsge.readers.dynare.workspace import UnknownValue, Value, Workspace

Pair = tuple[str, str]


class Correlations:
    """The values go into the workspace, as "corr a, b"."""

    def __init__(self, workspace: Workspace):
        self._workspace = workspace
        self.pairs: list[Pair] = []
        self._covariances: dict[Pair, Value] = {}
        self._scales: dict[Pair, Value] = {}  # at which the parameter was last set
        self._stated: dict[Pair, Value] = {}  # of the pairs that were last given by `corr`
        self._in_this_block: set[Pair] = set()

    def clear(self) -> None:
        for pair in self.pairs:
            self._workspace.set(symbols.corr_name(*pair), 0.0)
        for given in (self._covariances, self._scales, self._stated):
            given.clear()

    def give(self, pair: Pair, value: Value, is_correlation: bool) -> None:
        self._in_this_block.add(pair)
        self._stated.pop(pair, None)
        (self._stated if is_correlation else self._covariances)[pair] = value

    def end_block(self, where: Piece) -> None:
        """Only now are the block's sizes known."""
        for pair in self.pairs:
            scale, name = self._scale(pair), symbols.corr_name(*pair)
            if pair in self._in_this_block and pair in self._stated:
                value = self._stated[pair]
                self._covariances[pair] = _product(value, scale)
            elif pair not in self._in_this_block and _same(scale, self._scales.get(pair)):
                continue
            elif _same(scale, 0.0):
                # It has no effect now, but will if the size is given later, as in `params`.
                value = self._workspace.values.get(name, 0.0)
            else:
                inverse = 1 / scale if isinstance(scale, float) else scale
                value = _product(self._covariances.get(pair, 0.0), inverse)
            if isinstance(value, float) and abs(value) > 1 + 1e-12:
                raise where.error(f"the correlation of {' and '.join(pair)} would be {value:.4g}.")
            self._workspace.set(name, value)
            self._scales[pair] = scale
            # Inside MATLAB code that may not run, nothing is known.
            if self._workspace.doubt is not None:
                self._covariances[pair] = self._workspace.values[name]
                self._stated.pop(pair, None)
        self._in_this_block.clear()

    def settle(
        self, group: Collection[str], estimated: Collection[str], estimates_first: bool
    ) -> Iterator[str]:
        """At the end, for the shocks or for the measurement errors. Yields remarks."""
        pairs = [pair for pair in self.pairs if pair[0] in group]
        sizes = [*map(symbols.stderr_name, group), *(symbols.corr_name(*pair) for pair in pairs)]
        rebuilt = any(name in estimated for name in sizes)
        for pair in pairs:
            name, both = symbols.corr_name(*pair), " and ".join(pair)
            value, stated = self._workspace.values.get(name, 0.0), self._stated.get(pair)
            if name in estimated or not isinstance(value, float):
                continue
            if stated is not None and rebuilt and estimates_first:
                self._workspace.values[name] = stated
            elif isinstance(stated, float):
                if not math.isclose(value, stated) and (rebuilt or value == 0):
                    yield (
                        f"The correlation of {both} is {value:.4g}, not {stated:.4g}: as in "
                        "Dynare's simulations, their covariance stays when a later block sets a "
                        "size. To keep the correlation, give it in that block."
                    )
            elif _same(self._covariances.get(pair, 0.0), 0.0):
                continue
            elif value == 0:
                yield f"The covariance of {both} is not used, since one of them has no size."
            elif any(symbols.stderr_name(own) in estimated for own in pair):
                yield (
                    f"As their sizes are estimated, {both} keep their correlation; "
                    "Dynare would keep their covariance."
                )

    def _scale(self, pair: Pair) -> Value:
        return _product(*(self._workspace.values.get(symbols.stderr_name(n), 0.0) for n in pair))


def _same(value: Value, other: Value | None) -> bool:
    return isinstance(value, float) and value == other


def _product(*values: Value) -> Value:
    numbers = [value for value in values if isinstance(value, float)]
    return next((value for value in values if isinstance(value, UnknownValue)), math.prod(numbers))
