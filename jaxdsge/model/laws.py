"""Give shocks and measurement errors distributions that are not normal."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.model import symbols
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.probability.distributions import Distribution, Normal


def checked(given: Any, names: tuple[str, ...]) -> dict[str, Distribution]:
    """The user's distributions, after a check that each is one and belongs to one of `names`."""
    if not isinstance(given, Mapping):
        raise ModelError(f"distributions must look like {{'e': jd.Laplace()}}, not {given!r}.")
    for name, law in given.items():
        if name not in names:
            raise ModelError(
                f"'{name}' is not a shock or a measurement error.{suggestion(name, names)}"
            )
        if not isinstance(law, Distribution):
            raise ModelError(
                f"The distribution of {name} must be like jd.Normal(), jd.Laplace(), "
                f"jd.StudentT(5), jd.GeneralizedError(1.5) or jd.Uniform(), not {law!r}."
            )
    return dict(given)


def with_laws(
    structure: Structure,
    laws: Mapping[str, Distribution],
    calibration: Mapping[str, float],
    estimated: Collection[str],
) -> Structure:
    """The structure with these laws, which must cover every shock and measurement error.

    It raises if a law that is not normal has a correlation that is estimated or not zero.
    """
    other = {name: law for name, law in laws.items() if law != Normal()}
    for name, law in other.items():
        if law.parameter and law.parameter not in structure.parameters:
            hint = suggestion(law.parameter, structure.parameters)
            raise ModelError(f"{name} is {law}, but the model has no such parameter.{hint}")
    pairs = {
        symbols.corr_name(*pair): name
        for name in other
        for partner in laws
        for pair in ((name, partner), (partner, name))
    }
    for parameter in filter(pairs.__contains__, structure.parameters):
        if parameter in estimated or calibration.get(parameter) != 0:
            state = "estimated" if parameter in estimated else "not zero"
            reason = why_uncorrelated(pairs[parameter], other[pairs[parameter]])
            raise ModelError(f"'{parameter}' is {state}, but {reason}")
    # A correlation of zero stops being a parameter, so that nothing can change it.
    return replace(
        structure,
        distributions=tuple(other.items()),
        parameters=tuple(name for name in structure.parameters if name not in pairs),
    )


def why_uncorrelated(name: str, law: Distribution) -> str:
    return (
        f"{name} is {law}, and only normal shocks and errors can be correlated. For other laws a "
        "correlation does not fix the joint distribution. Mix independent shocks in the equations."
    )
