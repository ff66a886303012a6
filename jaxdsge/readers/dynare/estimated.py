"""The estimated_params blocks: priors, bounds and initial values."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from jaxdsge.errors import suggestion
from jaxdsge.model import priors, symbols
from jaxdsge.readers.dynare.shocks import Shocks
from jaxdsge.readers.dynare.statements import Piece, Statement, split_outside_brackets
from jaxdsge.readers.dynare.workspace import UnknownValue, Workspace

_SHIFTED: dict[str, Callable[[float, float], priors.Prior]] = {
    "gamma_pdf": priors.Gamma,
    "inv_gamma_pdf": priors.InverseGamma,
    "inv_gamma1_pdf": priors.InverseGamma,
    "inv_gamma2_pdf": priors.InverseGamma2,
    "weibull_pdf": priors.Weibull,
}
_SHAPES = ("normal_pdf", "beta_pdf", "uniform_pdf", *_SHIFTED)


@dataclass
class Estimate:
    where: Piece
    density: priors.Prior | None
    initial: float | None
    lower: float | None
    upper: float | None

    @property
    def prior(self) -> priors.Prior:
        density = self.density
        lower, upper = _default(self.lower, -math.inf), _default(self.upper, math.inf)
        if density and lower <= density.lower and upper >= density.upper:
            return density
        if density:
            lower, upper = max(lower, density.lower), min(upper, density.upper)
        try:
            return priors.Bounded(density, lower, upper)
        except ValueError as problem:
            raise self.where.error(f"{problem}.") from None


class Estimated:
    def __init__(self, workspace: Workspace, parameters: list[str], shocks: Shocks):
        self._workspace, self._parameters, self._shocks = workspace, parameters, shocks
        self.entries: dict[str, Estimate] = {}
        self.start_from_calibration = False

    def read(self, block: Statement) -> None:
        if "overwrite" in block.options:
            self.entries.clear()
        self.start_from_calibration |= "use_calibration" in block.options
        for piece in block.body:
            name, fields = self._subject(piece)
            if block.keyword == "estimated_params":
                if name in self.entries:
                    raise piece.error(
                        f"'{name}' is already estimated on line {self.entries[name].where.line}."
                    )
                self.entries[name] = self._estimate(fields, piece)
                continue
            count = {"estimated_params_init": 1, "estimated_params_bounds": 2}.get(block.keyword, 0)
            if name not in self.entries and count:
                continue
            if name not in self.entries or len(fields) != count:
                raise piece.error(f"{block.keyword} takes an estimated name and {count} value(s).")
            values, entry = [self._number(text, piece) for text in fields], self.entries[name]
            if count == 1:
                entry.initial = values[0]
            elif count == 2:
                entry.lower, entry.upper = values
            else:
                del self.entries[name]

    def _subject(self, piece: Piece) -> tuple[str, list[str]]:
        first, *fields = split_outside_brackets(piece.flat, ",")
        kind, _, name = first.rpartition(" ")
        if kind.lower() == "stderr":
            self._shocks.require([name], piece)
            return symbols.stderr_name(name), fields
        if kind.lower() == "corr" and fields:
            return symbols.corr_name(*self._shocks.pair(name, fields[0], piece)), fields[1:]
        if first not in self._parameters:
            raise piece.error(f"'{first}' is not a parameter.{suggestion(first, self._parameters)}")
        return first, fields

    def _number(self, text: str, where: Piece) -> float | None:
        if not text or text.lower() == "nan":
            return None
        if re.fullmatch(r"[+-]?\s*inf", text, re.IGNORECASE):
            return float(text.replace(" ", ""))
        try:
            return self._workspace.number(where.part(text))
        except UnknownValue as reason:
            raise where.error(f"'{text}' cannot be evaluated: {reason}.") from None

    def _estimate(self, fields: list[str], where: Piece) -> Estimate:
        at = next(
            (i for i, text in enumerate(fields) if text.lower().endswith("_pdf")), len(fields)
        )
        before, after = (
            [self._number(t, where) for t in part] for part in (fields[:at], fields[at + 1 :])
        )
        if len(before) not in (0, 1, 3) or len(after) > 5:
            raise where.error(
                "write 'NAME, INITIAL, LOWER, UPPER, SHAPE, MEAN, SD, P3, P4'. The bounds, or all "
                "three values before the shape, can be left out."
            )
        initial, lower, upper = [*before, None, None, None][:3]
        if at == len(fields):
            return Estimate(where, None, initial, lower, upper)
        if fields[at].lower() not in _SHAPES:
            raise where.error(
                f"'{fields[at]}' is not a prior shape.{suggestion(fields[at], _SHAPES)}"
            )
        try:
            density = _density(fields[at].lower(), *[*after, None, None, None, None][:4])
        except ValueError as problem:
            raise where.error(f"{problem}.") from None
        return Estimate(where, density, initial, lower, upper)


def _default(value: float | None, otherwise: float) -> float:
    return otherwise if value is None else value


def _density(
    shape: str, mean: float | None, sd: float | None, third: float | None, fourth: float | None
) -> priors.Prior:
    """The third and fourth values are the ends of the support."""
    if shape == "uniform_pdf" and third is not None and fourth is not None:
        if third >= fourth:
            raise ValueError("a uniform prior's lower end must be below its upper end")
        return priors.Uniform(third, fourth)
    if mean is None or sd is None or sd <= 0:
        raise ValueError(f"{shape} needs a mean and a positive standard deviation")
    if shape == "uniform_pdf":
        return priors.Uniform(mean - math.sqrt(3) * sd, mean + math.sqrt(3) * sd)
    lower, upper = (
        _default(third, -math.inf if shape == "normal_pdf" else 0.0),
        _default(fourth, math.inf),
    )
    density: priors.Prior
    if shape == "beta_pdf":
        width = _default(fourth, 1.0) - lower
        if not 0 < width < math.inf:
            raise ValueError("a beta prior needs finite ends, the lower one first")
        density = priors.Beta((mean - lower) / width, sd / width)
        return density if (lower, width) == (0, 1) else priors.Moved(density, lower, width)
    if shape == "normal_pdf":
        density = priors.Normal(mean, sd)
    else:
        density = _SHIFTED[shape](mean - lower, sd)
        density = priors.Moved(density, lower) if lower else density
    cut = lower > density.lower or upper < density.upper
    return priors.Bounded(density, lower, upper) if cut else density
