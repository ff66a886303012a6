"""The estimated_params blocks: priors, bounds and initial values."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from jaxdsge.errors import suggestion
from jaxdsge.model import priors, symbols
from jaxdsge.readers.dynare.declarations import Declarations
from jaxdsge.readers.dynare.script.memory import Memory
from jaxdsge.readers.dynare.statements import Piece, Statement, split_outside_brackets
from jaxdsge.readers.matlab.values import Unknown

_SHIFTED: dict[str, Callable[[float, float], priors.PriorDistribution]] = {
    "gamma_pdf": priors.Gamma,
    "inv_gamma_pdf": priors.InverseGamma,
    "inv_gamma1_pdf": priors.InverseGamma,
    "inv_gamma2_pdf": priors.InverseGamma2,
    "weibull_pdf": priors.Weibull,
}
_SHAPES = ("normal_pdf", "beta_pdf", "uniform_pdf", *_SHIFTED)


@dataclass(frozen=True)
class Estimate:
    """One row of estimated_params. Without a `density`, it is for maximum likelihood."""

    where: Piece
    density: priors.PriorDistribution | None
    initial: float | None
    lower: float | None
    upper: float | None
    noise: tuple[str, ...] = ()  # the shocks or errors whose size or correlation it is

    @property
    def prior(self) -> priors.PriorDistribution:
        """The density within the row's bounds, if those cut its support."""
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


def read_estimated(block: Statement, memory: Memory, entries: dict[str, Estimate]) -> list[str]:
    """Apply estimated_params or one of its companions to `entries`, and return any remarks."""
    keyword, line, remarks = block.keyword, block.whole.line, []
    rows = [(piece, *_subject(piece, memory.declared)) for piece in block.body]
    if keyword == "estimated_params" and entries and "overwrite" not in block.options:
        # A block that repeats a name can be meant only for the releases in which it replaces.
        repeats = any(name in entries for _, name, _, _ in rows)
        remarks.append(
            f"The estimated_params on line {line} replaces the earlier one, as in Dynare 5."
            if repeats
            else f"The estimated_params on line {line} adds to the earlier one, as in Dynare 6. In "
            "Dynare 5 it replaces it: for that, write estimated_params(overwrite)."
        )
        if repeats:
            entries.clear()
    if "overwrite" in block.options:
        entries.clear()
    for piece, name, noise, fields in rows:
        count = {"estimated_params_init": 1, "estimated_params_bounds": 2}.get(keyword, 0)
        if keyword == "estimated_params":
            if name in entries:
                earlier = entries[name].where.line
                raise piece.error(f"'{name}' is already estimated on line {earlier}.")
            entries[name] = replace(_estimate(fields, piece, memory, remarks), noise=noise)
        elif len(fields) != count:
            raise piece.error(f"{keyword} takes an estimated name and {count} value(s).")
        elif name not in entries:
            remarks.append(f"'{name}' is not estimated, so {keyword} (line {piece.line}) skips it.")
        elif count == 1:
            entries[name] = replace(entries[name], initial=_number(fields[0], piece, memory))
        elif count == 2:
            lower, upper = (_number(text, piece, memory) for text in fields)
            entries[name] = replace(entries[name], lower=lower, upper=upper)
        else:
            del entries[name]
    return remarks


def _subject(piece: Piece, declared: Declarations) -> tuple[str, tuple[str, ...], list[str]]:
    """The parameter's name, the shocks or errors that it is about, and the other fields.

    An error's variable need not be observed yet: estimated_params_remove may take the entry out.
    """
    first, *fields = split_outside_brackets(piece.flat, ",")
    kind, _, name = first.rpartition(" ")
    if kind.lower() == "stderr":
        declared.require_noise(name, piece, observed=False)
        return symbols.stderr_name(name), (name,), fields
    if kind.lower() == "corr" and fields:
        pair = declared.pair(name, fields[0], piece, observed=False)
        return symbols.corr_name(*pair), pair, fields[1:]
    if first not in declared.parameters:
        raise piece.error(f"'{first}' is not a parameter.{suggestion(first, declared.parameters)}")
    return first, (), fields


def _number(text: str, where: Piece, memory: Memory) -> float | None:
    if not text or text.lower() == "nan":
        return None
    if re.fullmatch(r"[+-]?\s*inf", text, re.IGNORECASE):
        return float(text.replace(" ", ""))
    if isinstance(number := memory.number(where.part(text)), Unknown):
        cause = number.reason if number.line == where.line else number
        raise where.error(f"'{text}' cannot be evaluated: {cause}.")
    return number


def _estimate(fields: list[str], where: Piece, memory: Memory, remarks: list[str]) -> Estimate:
    """Read the fields after the name: INITIAL, LOWER, UPPER, SHAPE, MEAN, SD, P3, P4, SCALE."""
    at = next((i for i, text in enumerate(fields) if text.lower().endswith("_pdf")), len(fields))
    before, after = (
        [_number(text, where, memory) for text in part] for part in (fields[:at], fields[at + 1 :])
    )
    if len(before) not in (0, 1, 3) or len(after) > 5:
        raise where.error(
            "write 'NAME, INITIAL, LOWER, UPPER, SHAPE, MEAN, SD, P3, P4'. The bounds, or all "
            "three values before the shape, can be left out."
        )
    initial, lower, upper = [*before, None, None, None][:3]
    if at == len(fields):
        return Estimate(where, None, initial, lower, upper)
    if (shape := fields[at].lower()) not in _SHAPES:
        raise where.error(f"'{fields[at]}' is not a prior shape.{suggestion(fields[at], _SHAPES)}")
    try:
        mean, sd, third, fourth = [*after, None, None, None, None][:4]
        # These have no upper end. Files give them a fourth value only so that a fifth can follow.
        is_open = shape in _SHIFTED and not memory.declared.is_first_reading
        density = _density(shape, mean, sd, third, None if is_open else fourth)
    except ValueError as problem:
        raise where.error(f"{problem}.") from None
    if shape == "normal_pdf" and isinstance(density, priors.Bounded):
        remarks.append(
            "A normal prior's third and fourth parameters bound it, as Dynare's manual says. "
            "Dynare 5.3 ignores them."
        )
    return Estimate(where, density, initial, lower, upper)


def _default(value: float | None, otherwise: float) -> float:
    return otherwise if value is None else value


def _density(
    shape: str, mean: float | None, sd: float | None, third: float | None, fourth: float | None
) -> priors.PriorDistribution:
    """The prior of this shape. The third and fourth values are the ends of its support."""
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
    density: priors.PriorDistribution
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
