"""Which stretches of a sample the Kalman filter takes with a constant gain.

A constant gain needs the same observables and the same sizes of shocks in every period. The
ordinary recursion takes the periods before, between and after such stretches.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxdsge.filters.gaussian.linear import doubling
from jaxdsge.filters.sample_pattern import SamplePattern

# Ordinary periods come before each stretch. Two show whether an update loses too many digits.
# More take the covariance most of the way down, as doubling needs, or resolve a diffuse start.
_AT_LEAST, _BEFORE_DOUBLING, _IF_DIFFUSE = 2, 4, 8
# Each stretch is compiled by itself, so only a few long ones repay that.
_SHORTEST, _MOST_STRETCHES = 24, 4
# The work on dummies grows with the square of their number, and soon passes the recursion's.
_MOST_DUMMIES = 48


class Options(NamedTuple):
    """What decides the method, apart from the shape of the data."""

    presample: int
    noises: int  # how many shocks and measurement errors there are in all
    pattern: SamplePattern | None = None


class Stretch(NamedTuple):
    """The periods from `start` up to but not including `stop`."""

    start: int
    stop: int
    series: np.ndarray  # the positions of the observables that it has
    gaps: np.ndarray  # periods x series: the missing values among those, which get dummies
    mergers: int | None  # for `doubling`; None selects `revealed_shocks`


def constant_stretches(options: Options, shape: tuple[int, ...], diffuse: bool) -> list[Stretch]:
    """The stretches in order, for data of this shape. The list is empty if none would pay."""
    pattern, missing = options.pattern or SamplePattern(), np.zeros(shape, dtype=bool)
    for place in pattern.missing:
        missing[place] = True
    absent = missing & ~_dummies(missing) if options.noises <= shape[1] else missing
    runs = _runs(absent, pattern.changes)
    if len(runs) > 1:
        long = [run for run in runs if len(run) >= _SHORTEST]
        runs = sorted(sorted(long, key=len)[-_MOST_STRETCHES:], key=min)
    stretches: list[Stretch] = []
    for run in runs:
        series, is_first = np.flatnonzero(~absent[run.start]), not stretches
        # A series that has yet to begin may be the only one to resolve part of a diffuse start.
        if len(series) < (shape[1] if diffuse and is_first else 1):
            continue
        ordinary = _IF_DIFFUSE if diffuse and is_first else _AT_LEAST
        start, stop, mergers = max(run.start + ordinary, options.presample), run.stop, None
        if options.noises > len(series):
            start = max(start, run.start + _BEFORE_DOUBLING)
            in_blocks, mergers = doubling.plan(max(stop - start, 0))
            start = stop - in_blocks
        # At either end, as at a ragged edge, ordinary periods cost less than dummies.
        complete = start + np.flatnonzero(~missing[start:stop, series].any(axis=1))
        if len(complete):
            start, stop = int(complete[0]), int(complete[-1]) + 1
            stretches.append(Stretch(start, stop, series, missing[start:stop, series], mergers))
    return stretches


def _runs(missing: np.ndarray, changes: tuple[int, ...] = ()) -> list[range]:
    """The sample, cut at these periods and wherever the set of missing observables changes."""
    cuts = np.flatnonzero(np.diff(missing, axis=0).any(axis=1)) + 1
    edges = sorted({0, *cuts.tolist(), *changes, len(missing)})
    return list(itertools.starmap(range, itertools.pairwise(edges)))


def _dummies(missing: np.ndarray) -> np.ndarray:
    """The missing values in runs too short for a stretch of their own, unless they are too many."""
    dummies = missing.copy()
    for run in _runs(missing):
        dummies[run.start : run.stop] &= len(run) < _SHORTEST
    return dummies & (dummies.sum() <= _MOST_DUMMIES)
