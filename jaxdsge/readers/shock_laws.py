"""The names that model files give to the distributions of shocks."""

from dataclasses import fields

from jaxdsge.numerics.probability import distributions
from jaxdsge.numerics.probability.distributions import Distribution

LAWS: dict[str, type[Distribution]] = {
    "NORMAL": distributions.Normal,
    "LAPLACE": distributions.Laplace,
    "STUDENT_T": distributions.StudentT,
    "GED": distributions.GeneralizedError,
    "UNIFORM": distributions.Uniform,
}
_OTHER_NAMES = {
    "GAUSSIAN": "NORMAL",
    "STUDENTT": "STUDENT_T",
    "STUDENT": "STUDENT_T",
    "T": "STUDENT_T",
    "GENERALIZEDERROR": "GED",
    "GENERALISEDERROR": "GED",
}


def usual_name(written: str) -> str:
    """A key of `LAWS`, if this is any spelling of one."""
    return _OTHER_NAMES.get(written.upper().replace("_", ""), written.upper())


def arguments_of(name: str) -> list[str]:
    return [field.name for field in fields(LAWS[name])]  # type: ignore[arg-type]
