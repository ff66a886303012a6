"""From covariance matrices to the parameters "stderr a" and "corr a, b".

Dynare's simulations use the covariances, which stay when a later block changes a size. But when it
estimates any size or correlation, it rebuilds the covariances that were given as correlations.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdsge.model import symbols
from jaxdsge.readers.dynare.declarations import Declarations
from jaxdsge.readers.dynare.script.estimated import Estimate
from jaxdsge.readers.dynare.script.memory import Memory, Number
from jaxdsge.readers.dynare.script.settings import Settings
from jaxdsge.readers.matlab.values import Unknown, as_value


def groups(declared: Declarations) -> list[tuple[list[str], str, str]]:
    """For the shocks and for the measurement errors: their names and their two fields of M_."""
    return [
        (declared.shocks, "Sigma_e", "Correlation_matrix"),
        (declared.observed, "H", "Correlation_matrix_ME"),
    ]


def product(*factors: Number) -> Number:
    numbers = [factor for factor in factors if not isinstance(factor, Unknown)]
    return next((factor for factor in factors if isinstance(factor, Unknown)), math.prod(numbers))


def square_root(variance: Any) -> Number:
    if isinstance(variance, float) and variance >= 0:
        return math.sqrt(variance)
    return variance if isinstance(variance, Unknown) else Unknown(f"its variance is {variance}")


def set_estimated(memory: Memory, settings: Settings, values: Mapping[str, Number]) -> None:
    """Give estimated parameters, sizes and correlations these values, as Dynare does."""
    for name in values.keys() & set(memory.declared.parameters):
        memory.set(name, values[name])
    for names, *fields in groups(memory.declared):
        noises = {n: e.noise for n, e in settings.estimated.items() if set(e.noise) & set(names)}
        if noises.keys().isdisjoint(values):
            continue
        covariance, stated = (memory.array("M_", field, (len(names),) * 2) for field in fields)
        for name in noises.keys() & values.keys():
            settings.sized.update(noises[name])
            i, j = names.index(noises[name][0]), names.index(noises[name][-1])
            value = memory.evaluator.value_to_store(values[name])
            if i == j:
                covariance[i, i] = product(value, value)
            else:
                stated[i, j] = stated[j, i] = covariance[i, j] = covariance[j, i] = value
        for i, j in np.argwhere(np.triu(stated != 0, 1)):
            sizes = square_root(covariance[i, i]), square_root(covariance[j, j])
            covariance[i, j] = covariance[j, i] = product(stated[i, j], *sizes)
        for field, array in zip(fields, (covariance, stated), strict=True):
            memory.set_field("M_", field, as_value(array))


class Noise:
    """The sizes and correlations of the shocks and measurement errors at one command.

    Attributes:
        values: By parameter name. One that the file never sets is None.
        errors: The observables that have measurement errors.
        covariances: The covariances that the file gives as such, by their correlation's name.
    """

    def __init__(
        self,
        memory: Memory,
        settings: Settings,
        estimated: Mapping[str, Estimate],
        estimating: bool,
    ):
        self._settings, self._estimated, self._estimating = settings, estimated, estimating
        self.errors: list[str] = []
        self.remarks: list[str] = []
        self.covariances: dict[str, float] = {}
        self._declared = memory.declared
        self._sizes: dict[str, Number | None] = {}
        self._correlations: dict[str, Number | None] = {}
        for names, *fields in groups(memory.declared):
            covariance, stated = (memory.array("M_", field, (len(names),) * 2) for field in fields)
            self._read(names, covariance, stated, optional=names is memory.declared.observed)
        self.values = self._sizes | self._correlations

    def _read(self, names: list[str], covariance: Any, stated: Any, optional: bool) -> None:
        """Read one group's covariance matrix and its matrix of `stated` correlations.

        With `optional`, as for measurement errors, a name that is never mentioned gets no size.
        """
        settings, place = self._settings, {name: i for i, name in enumerate(names)}
        subjects = [
            entry.noise for entry in self._estimated.values() if set(entry.noise) & {*place}
        ]
        named = settings.sized.union(*subjects)
        for name, variance in zip(names, covariance.diagonal(), strict=True):
            # Where all of M_ is unknown, there is no reason to think of a measurement error.
            given = name in settings.sized or (
                variance != 0 and not (optional and isinstance(variance, Unknown))
            )
            if given or name in named or not optional:
                self._sizes[symbols.stderr_name(name)] = square_root(variance) if given else None
                self.errors += [name] * optional
        written = np.argwhere(np.triu((covariance != 0) | (stated != 0), 1))
        pairs = [
            *(pair for pair in settings.correlations if pair[0] in place),
            *((noise[0], noise[1]) for noise in subjects if len(noise) == 2),
            *(
                (names[i], names[j])
                for i, j in written
                if not optional or {names[i], names[j]} <= {*self.errors}
            ),
        ]
        if optional and not self._declared.is_first_reading:  # varobs has an order of its own.
            order = self._declared.variables.index
            pairs = [(min(pair, key=order), max(pair, key=order)) for pair in pairs]
        for pair in dict.fromkeys(pairs):
            at = place[pair[0]], place[pair[1]]
            value = self._correlation(pair, covariance[at], stated[at], rebuilt=bool(subjects))
            given = pair in settings.correlations or value != 0
            self._correlations[symbols.corr_name(*pair)] = value if given else None
            is_fixed = isinstance(covariance[at], float) and covariance[at] and stated[at] == 0
            if is_fixed and not self._declared.is_first_reading:
                self.covariances[symbols.corr_name(*pair)] = covariance[at]

    def _correlation(
        self, pair: tuple[str, str], covariance: Any, stated: Any, rebuilt: bool
    ) -> Number:
        """The correlation of a pair: that of its covariance, unless the `stated` one counts.

        `rebuilt` says that a size or correlation of its group is estimated.
        """
        sizes = list(map(symbols.stderr_name, pair))
        scale, both = product(*(self._sizes[size] or 0.0 for size in sizes)), " and ".join(pair)
        if scale == 0:  # It has no effect now, but will if the size is given later, as in `params`.
            value = stated or self._settings.correlations.get(pair, 0.0)
        elif isinstance(scale, Unknown) and (stated or covariance == 0):
            value = stated
        else:
            value = product(covariance, scale if isinstance(scale, Unknown) else 1 / scale)
        if isinstance(value, Unknown) or symbols.corr_name(*pair) in self._estimated:
            return value
        if isinstance(stated, Unknown):
            return stated if rebuilt and self._estimating else value
        if stated and (math.isclose(value, stated) or (rebuilt and self._estimating)):
            return stated
        if stated and (rebuilt or value == 0):
            self.remarks.append(
                f"The correlation of {both} is {value:.4g}, not {stated:.4g}: as in Dynare's "
                "simulations, their covariance stays when a later block sets a size. To keep the "
                "correlation, give it in that block."
            )
        elif covariance and not stated and value == 0:
            self.remarks.append(
                f"The covariance of {both} is not used, since one of them has no size."
            )
        return value
