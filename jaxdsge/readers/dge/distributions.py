"""Statements such as 'Ea: NORMAL, MEAN=0, SIGMA=1;', for priors and for shocks."""

import math
from collections.abc import Callable, Mapping

from jaxdsge.errors import Error, suggestion
from jaxdsge.model import priors
from jaxdsge.numerics.probability.distributions import Distribution
from jaxdsge.readers.dge.statements import Statement, number
from jaxdsge.readers.shock_laws import LAWS, arguments_of, usual_name
from jaxdsge.readers.syntax import names_in

_BY_MOMENTS: dict[str, Callable[[float, float], priors.PriorDistribution]] = {
    "NORMAL": priors.Normal,
    "BETA": priors.Beta,
    "GAMMA": priors.Gamma,
    "INV_GAMMA": priors.InverseGamma,
    "INV_GAMMA2": priors.InverseGamma2,
}
_OTHER_PROPERTY_NAMES = {"NU": "DF", "DOF": "DF"}


def _property_names(statement: Statement) -> list[str]:
    names = (item.children[0].upper() for item in statement.parts[2:])
    return [_OTHER_PROPERTY_NAMES.get(name, name) for name in names]


def _properties(
    statement: Statement, kind: str, wanted: list[str], parameters: Mapping[str, float]
) -> list[float]:
    """The values of the `wanted` properties, such as MEAN and SIGMA. No other may be given."""
    given, properties = _property_names(statement), statement.parts[2:]
    if sorted(given) != sorted(wanted):
        raise statement.error(
            f"{kind} takes {', '.join(wanted[:-1])} and {wanted[-1]}, "
            f"but was given {', '.join(given) or 'nothing'}."
        )
    return [number(properties[given.index(key)].children[1], parameters) for key in wanted]


def prior_in(statement: Statement, parameters: Mapping[str, float]) -> priors.PriorDistribution:
    """The distribution that a statement under $Priors or $InitDraws gives."""
    written = statement.parts[1]
    kind = written.upper().replace("INVERSE", "INV").replace("INVGAMMA", "INV_GAMMA")
    if kind != "UNIFORM" and kind not in _BY_MOMENTS:
        hint = suggestion(written, ["UNIFORM", *_BY_MOMENTS])
        raise statement.error(f"'{written}' is not a distribution for a prior.{hint}")
    wanted = ["LBOUND", "UBOUND"] if kind == "UNIFORM" else ["MEAN", "SIGMA"]
    arguments = _properties(statement, kind, wanted, parameters)
    try:
        return priors.Uniform(*arguments) if kind == "UNIFORM" else _BY_MOMENTS[kind](*arguments)
    except ValueError as problem:
        raise statement.error(f"{statement.parts[0]}: {problem}.") from None


def law_and_size(
    statement: Statement, parameters: Mapping[str, float]
) -> tuple[Distribution, float]:
    """The distribution and the standard deviation that a statement under $ShockDist gives."""
    name, written, *properties = statement.parts
    kind = usual_name(written)
    if kind not in LAWS:
        *others, last = LAWS
        raise statement.error(
            f"shocks must be {', '.join(others)} or {last}, and {name} is {written}."
        )
    if kind == "UNIFORM" and {"LBOUND", "UBOUND"}.intersection(_property_names(statement)):
        lower, upper = _properties(statement, kind, ["LBOUND", "UBOUND"], parameters)
        if lower > upper:
            raise statement.error(f"the LBOUND of {name} is above its UBOUND.")
        mean, sd, shape = (lower + upper) / 2, (upper - lower) / math.sqrt(12), list[float]()
        centred = "LBOUND = -UBOUND"
    else:
        wanted = ["MEAN", "SIGMA", *map(str.upper, arguments_of(kind))]
        (mean, sd, *shape), centred = _properties(statement, kind, wanted, parameters), "MEAN=0"
    if mean != 0:
        raise statement.error(f"{name} must have {centred}. Add the {mean:g} in its equation.")
    if sd < 0:
        raise statement.error(f"the SIGMA of {name} is negative.")
    for key, item in zip(_property_names(statement), properties, strict=True):
        if names_in(item) and key.lower() in arguments_of(kind):
            raise statement.error(f"{key} must be a number: it cannot follow a parameter.")
        if names_in(item):
            raise statement.error(
                f"{key} must be a number. The size becomes the parameter 'stderr {name}'. "
                f"To tie it to another parameter, set SIGMA=1 and multiply {name} in its equation."
            )
    try:
        return LAWS[kind](*shape), sd
    except Error as problem:
        raise statement.error(f"{name}: {problem}") from None
