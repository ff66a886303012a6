"""The multi-indices over which Smolyak's operator sums."""

from collections.abc import Iterator

# Pairs of (axis, level) for the axes above level 1. Few are, however many axes there are.
RaisedAxes = tuple[tuple[int, int], ...]


def smolyak_levels(dimension: int, level: int, first_axis: int = 0) -> Iterator[RaisedAxes]:
    """Every choice of one-dimensional levels whose excess over 1 sums to less than `level`."""
    yield ()
    if level == 1:
        return
    for axis in range(first_axis, dimension):
        for own in range(2, level + 1):
            for rest in smolyak_levels(dimension, level - own + 1, axis + 1):
                yield ((axis, own), *rest)
