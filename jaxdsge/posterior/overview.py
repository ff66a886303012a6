"""The sentences that open a report: the model, the sample, the solution and the filter."""

import re

import pandas as pd

from jaxdsge.errors import listed
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.filter_checks import label
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.likelihood.sample import Sample
from jaxdsge.model.model import Model

_METHODS = {
    "Kalman": "the Kalman filter",
    "ExtendedKalman": "the extended Kalman filter",
    "UnscentedKalman": "the unscented Kalman filter",
    "CentralDifferenceKalman": "the central difference Kalman filter",
    "SmolyakKalman": "the Smolyak Kalman filter",
    "SmolyakSum": "the Smolyak sum filter",
    "PiecewiseKalman": "the piecewise Kalman filter",
    "Inversion": "the inversion filter",
    "BootstrapParticle": "the bootstrap particle filter",
    "AuxiliaryParticle": "the auxiliary particle filter",
    "MeanShiftedParticle": "the mean-shifted particle filter",
    "SmolyakParticle": "the Smolyak particle filter",
    "TwistedParticle": "the twisted particle filter",
    "Perturbation": "perturbation",
    "Smolyak": "a global solution",
    "Tensor": "a full-grid global solution",
}
_OPTIONS = {
    "order": " of order {:,}",
    "level": " of level {:,}",
    "components": " with {:,} components",
    "particles": " with {:,} particles",
}
# A class with its options, as `label` writes it. Some messages name one bare, after "since".
_METHOD = re.compile(
    rf"(?<![\w.])({'|'.join(_METHODS)})(?:\(((?:[^()]|\([^()]*\))*)\)|(?= takes | drops ))"
)
_STARTS = {
    "stationary": "the states' stationary distribution",
    "steady_state": "the steady state",
    "diffuse": "a diffuse distribution",
    "wide": "a wide normal distribution",
}
_NOT_EQUATIONS = ("Definitions", "Euler errors")  # headings of `Model.typeset`


def in_words(text: str) -> str:
    """The text with words for each solver and filter that it names in Python's way.

    For example, TwistedParticle(particles=100) becomes "the twisted particle filter with 100
    particles". A name after "jd." is advice on what to type, and stays.
    """

    def words(match: re.Match) -> str:
        given = dict(re.findall(r"(\w+)=(\d+)(?=,|$)", match[2] or ""))
        options = (
            form.format(int(given[name])) for name, form in _OPTIONS.items() if name in given
        )
        return _METHODS[match[1]] + "".join(options)

    return _METHOD.sub(words, text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def equations_and_definitions(model: Model) -> tuple[list[str], list[str]]:
    """The file's equations as written, and apart from them its abbreviations, such as # locals."""
    equations, definitions = list[str](), list[str]()
    for heading, formulas in model.typeset().equations.items():
        (definitions if heading in _NOT_EQUATIONS else equations).extend(f.text() for f in formulas)
    return equations, definitions


def row_offset(sample: Sample) -> int:
    """What to add to the labels of rows so that undated data count from 1, as their file does.

    It is 1 for data that have pandas' default labels, which count from 0, and otherwise 0.
    """
    index = sample.data.index
    return int(isinstance(index, pd.RangeIndex) and index.start < sample.first_row)


def periods_in_words(sample: Sample) -> str:
    """Such as "156 periods (1965Q4 to 2004Q3)"."""
    index, offset = sample.data.index, row_offset(sample)
    first, last = (index + offset if offset else index)[[0, -1]]
    if isinstance(index, pd.DatetimeIndex):
        first, last = first.date(), last.date()
    return f"{counted(len(index), 'period')} ({first} to {last})"


def of_estimation(likelihood: AbstractLikelihood, estimated: int) -> str:
    """A paragraph on what was estimated, from what data, and by what methods."""
    model, solver = likelihood.model, likelihood.solver
    sentences = ["The model is a state space that was written in Python."]
    if solver is not None:
        size = counted(len(equations_and_definitions(model)[0]), "equation")
        sentences = [
            f"The model has {size} and {counted(len(model.shocks), 'shock')}.",
            f"Its solution method is {solver.description}.",
        ]
    subject = f"The estimation of {counted(estimated, 'parameter')}"
    if not isinstance(likelihood, Likelihood):
        return " ".join([*sentences, f"{subject} matches statistics of the data."])
    specification = likelihood.specification
    sample, observation = specification.sample, specification.observation
    applied = {
        ", in logarithms": observation.loglinear,
        ", less their means": observation.prefilter,
        ", less their trends": observation.trends,
    }
    sentences.append(
        f"{subject} uses {periods_in_words(sample)} of {listed(sample.data)}"
        f"{''.join(words for words, holds in applied.items() if holds)}."
    )
    if sample.presample:
        sentences.append(
            f"The likelihood leaves out the first {counted(sample.presample, 'period')}."
        )
    if missing := int(sample.data.isna().to_numpy().sum()):
        sentences.append(f"The data lack {counted(missing, 'value')}.")
    init = specification.init
    start = _STARTS.get(init) if isinstance(init, str) else "a given mean and covariance"
    sentences.append(
        f"The likelihood comes from {in_words(label(likelihood.filter))}"
        + f", which starts from {start}" * bool(solver and start)
        + "."
    )
    return " ".join(sentences)
