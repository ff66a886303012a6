"""The calibration, the priors and the starting point at one command."""

import math

from jaxdsge.errors import DataError, ModelError
from jaxdsge.readers.dynare.script.correlations import Noise
from jaxdsge.readers.dynare.script.memory import Memory, Number, real
from jaxdsge.readers.dynare.script.mode_file import saved_mode
from jaxdsge.readers.dynare.script.settings import Settings
from jaxdsge.readers.matlab.values import Unknown


class Values:
    """The parameters' values at one command, with the priors and the initial values.

    Args:
        memory, settings: The state at the command.
        estimation: The settings that give the priors. They may be those of a later command.
        estimating: Whether the command works with estimated parameters. An estimated size that the
            file never sets then takes its initial value, and otherwise zero.

    Attributes:
        sizes: The names of all "stderr" and "corr" parameters.
        errors: The observables that have measurement errors.
        why_unset: For each parameter without a value, the reason.
    """

    def __init__(self, memory: Memory, settings: Settings, estimation: Settings, estimating: bool):
        declared = self._declared = memory.declared
        for entry in estimation.estimated.values():
            for name in entry.noise:
                declared.require_noise(name, entry.where)
        noise = Noise(memory, settings, estimation.estimated, estimating)
        self.errors, self.sizes, self.remarks = noise.errors, list(noise.values), noise.remarks
        self.covariances = noise.covariances
        # Why the mode file does not give every estimated parameter, if so.
        self.unread_mode_file: str | None = None
        self.priors = {name: entry.prior for name, entry in estimation.estimated.items()}
        given = {
            name: _parameter(memory, name, settings) for name in declared.parameters
        } | noise.values
        self.calibration = {n: value for n, value in given.items() if isinstance(value, float)}
        self.why_unset = {n: str(value) for n, value in given.items() if isinstance(value, Unknown)}
        self.initial = {
            n: e.initial for n, e in estimation.estimated.items() if e.initial is not None
        }
        if estimation.start_from_calibration:
            calibrated = {n: value for n, value in self.calibration.items() if n in self.priors}
            self.initial = calibrated | self.initial
        for name in self.sizes:
            if given[name] is None:  # An estimation would begin at its initial value.
                self.calibration[name] = self.starting_point.get(name, 0.0) if estimating else 0.0

    @property
    def starting_point(self) -> dict[str, float]:
        means = {name: p.mean for name, p in self.priors.items() if math.isfinite(p.mean)}
        return means | self.initial

    def start_estimation(self, mode_file: str | None) -> None:
        """Move the estimated parameters to where Dynare's estimation would start."""
        folder = self._declared.folder
        try:
            if mode_file:
                if not (raw := folder.binary(mode_file) or folder.binary(f"{mode_file}.mat")):
                    raise DataError("it is not beside the model.")
                saved = saved_mode(raw, list(self.priors), self._declared.observed)
                self.initial |= saved
                if lacking := self.priors.keys() - saved.keys():
                    self.unread_mode_file = f"it has no value for {min(lacking)}."
        except DataError as problem:
            self.unread_mode_file = str(problem)
            self.remarks.append(f"The search does not start from {mode_file}: {problem}")
        self.calibration |= self.starting_point


def _parameter(memory: Memory, name: str, settings: Settings) -> Number:
    """A parameter's value, or the most helpful reason why it has none."""
    entry = memory.get(name)
    if not (isinstance(entry, float) and math.isnan(entry)):
        return real(entry, None)
    if settings.unread:
        return Unknown(f"it may come from {settings.unread}")
    copy = memory.evaluator.base.variables.get(name)
    if isinstance(copy, Unknown):
        return copy
    if copy is not None:
        return Unknown(f"only MATLAB's own '{name}' is set: add set_param_value('{name}', {name})")
    file = f"{memory.declared.name}_steadystate.m"
    absent = memory.declared.folder.text(file, ()) is None
    return Unknown(
        f"nothing sets it, and there is no {file}" if absent else f"{file} does not set it"
    )


def shock_means(memory: Memory) -> dict[str, float]:
    """The nonzero levels that initval or endval has given to exogenous variables."""
    means = {}
    for name in memory.declared.shocks + memory.declared.deterministic:
        if isinstance(level := real(memory.get(name), None), Unknown):
            raise ModelError(f"initval gives '{name}' a value that is unknown: {level}.")
        if level:
            means[name] = level
    return means
