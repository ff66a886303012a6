"""The names that model files give to the distributions of shocks."""

import re
from dataclasses import MISSING, fields

from jaxdsge.errors import ModelError
from jaxdsge.model.model import Model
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
    """The key of `LAWS` that `written` is a spelling of, or else `written` in upper case."""
    return _OTHER_NAMES.get(written.upper().replace("_", ""), written.upper())


def arguments_of(name: str) -> list[str]:
    """The names of the shape arguments that a distribution requires, such as "df"."""
    return [field.name for field in fields(LAWS[name]) if field.default is MISSING]  # type: ignore[arg-type]


def with_estimated_df(law: Distribution, written: str, model: Model) -> Distribution:
    """Tie a Student t's degrees of freedom to an estimated parameter, if `written` names one.

    `written` is the file's `NAME(ARGUMENT)`, and `law` its distribution at the calibration. Any
    other use of an estimated parameter in the argument is an error.
    """
    argument = written.partition("(")[2].rpartition(")")[0].strip()
    estimated = [name for name in re.findall(r"\w+", argument) if name in model.estimated]
    if not estimated:
        return law
    if not isinstance(law, distributions.StudentT) or argument != estimated[0]:
        raise ModelError(
            f"{estimated[0]} is estimated, but a distribution can follow a parameter only as in "
            f"student_t({estimated[0]})."
        )
    return distributions.StudentT(argument, max(2.0, float(model.priors[argument].support[0])))
