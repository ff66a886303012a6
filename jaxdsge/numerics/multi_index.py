"""The multi-indices over which Smolyak's operator sums."""

from collections.abc import Callable, Iterator, Sequence

# Pairs of (axis, level) for the axes above level 1. Few are, however many axes there are.
RaisedAxes = tuple[tuple[int, int], ...]


def smolyak_levels(
    dimension: int, level: int, first_axis: int = 0, caps: Sequence[int] | None = None
) -> Iterator[RaisedAxes]:
    """Every choice of one-dimensional levels whose excess over 1 sums to less than `level`.

    No axis goes above its entry in `caps`.
    """
    yield ()
    if level == 1:
        return
    for axis in range(first_axis, dimension):
        for part in range(2, min(level, caps[axis] if caps else level) + 1):
            for rest in smolyak_levels(dimension, level - part + 1, axis + 1, caps):
                yield ((axis, part), *rest)


def smolyak_total(levels: Sequence[int], added: Callable[[int], int]) -> int:
    """The number of points of a nested sparse rule whose axes go up to these levels.

    `added(level)` is the number of points that this level adds on one axis.
    """
    by_excess = [1] + [0] * (max(levels, default=1) - 1)
    for level in levels:
        by_excess = [
            sum(by_excess[total - part] * added(part + 1) for part in range(min(total + 1, level)))
            for total in range(len(by_excess))
        ]
    return sum(by_excess)
