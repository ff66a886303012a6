"""Covariances that a file fixes. Where a size is estimated, the correlation follows from it."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from jaxdsge.model import symbols
from jaxdsge.model.calibration import Calibration
from jaxdsge.model.structure import Equation


def with_fixed_covariances(
    calibration: Calibration, covariances: Mapping[str, float], estimated: Collection[str]
) -> Calibration:
    """Make a correlation a derived parameter where that keeps the file's covariance fixed.

    This applies if one of its sizes is `estimated` and the correlation itself is not. Any other is
    made free again. `covariances` are keyed by the names of their correlations.
    """
    structure, values, derived = calibration.structure, calibration.values, set[str]()
    formulas = [e for e in structure.analytic_steady_state if e.name not in covariances]
    for name, covariance in covariances.items():
        sizes = [symbols.stderr_name(noise) for noise in name.removeprefix("corr ").split(", ")]
        moves = name not in estimated and any(size in estimated for size in sizes)
        if moves and name in structure.parameters and all(values.get(n, 1.0) for n in sizes):
            first, second = map(symbols.current, sizes)
            formulas.append(Equation(name, covariance / (first * second), 0, ""))
            derived.add(name)
    if not derived and calibration.derived.isdisjoint(covariances):
        return calibration
    return replace(
        calibration,
        structure=replace(structure, analytic_steady_state=tuple(formulas)),
        derived=calibration.derived.difference(covariances) | derived,
    )
