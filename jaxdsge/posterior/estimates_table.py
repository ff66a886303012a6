"""A paper's Table 1: each parameter's prior, beside its posterior or its point estimate."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxdsge.model import priors
from jaxdsge.model.model import Model
from jaxdsge.optimize.fit import Fit
from jaxdsge.report import page, tex
from jaxdsge.report.paper_table import PaperTable

_FAMILIES = {"InverseGamma": "Inverse gamma", "InverseGamma2": "Inverse gamma 2"}
_PRIOR = {"prior": "Family", "prior mean": "Mean", "prior sd": "S.d."}


def of_posterior(
    model: Model,
    marginal_priors: Mapping[str, priors.PriorDistribution],
    summary: pd.DataFrame,
    caveats: Sequence[str],
) -> PaperTable:
    """`summary` is the posterior's, with its HPD intervals. A joint prior has no marginal one."""
    headings = {
        "Posterior": {"mean": "Mean", "sd": "S.d."},
        "90% HPD interval": {"hdi lower": "Lower", "hdi upper": "Upper"},
    }
    note = (
        "The HPD interval is the shortest that holds 90% of the draws. The posterior's figures are "
        "simulated, and are rounded to the second digit of its standard deviation."
    )
    return _table(model, marginal_priors, summary, headings, summary["sd"], [note], caveats)


def of_fit(fit: Fit) -> PaperTable:
    """The table of a posterior mode, or without priors that of a maximum likelihood estimate."""
    model, errors = fit.likelihood.model, pd.Series(dict(fit.stderr))
    marginal = model.marginal_priors if fit.is_mode else None
    group, title = ("Posterior", "Mode") if fit.is_mode else ("Maximum likelihood", "Estimate")
    estimates = pd.DataFrame({title.lower(): fit.params, "se": errors})
    notes = [f"Standard errors are from the {'Hessian' if fit.is_mode else 'sandwich formula'}."]
    notes += [f"On a bound: {', '.join(fit.on_bound)}."] * bool(fit.on_bound)
    headings = {group: {title.lower(): title, "se": "S.e."}}
    return _table(model, marginal, estimates, headings, errors, notes, fit.caveats)


def _table(
    model: Model,
    marginal_priors: Mapping[str, priors.PriorDistribution] | None,
    estimates: pd.DataFrame,
    headings: dict[str, dict[str, str]],
    spread: pd.Series,
    notes: list[str],
    caveats: Sequence[str],
) -> PaperTable:
    """Each row's estimates are printed to the second significant digit of its `spread`."""
    names = list(estimates.index)
    frame = pd.DataFrame({"description": [_description(model, name) for name in names]}, names)
    columns = [column for group in headings.values() for column in group]
    if marginal_priors is not None:
        rows = [_prior_cells(marginal_priors.get(name)) for name in names]
        frame = frame.join(pd.DataFrame(rows, names, list(_PRIOR)))
        headings = {"Prior": _PRIOR} | headings
        if any(map(_is_truncated, marginal_priors.values())):
            notes = [*notes, "A prior's mean and s.d. are those before it is cut at its bounds."]
    frame = frame.join(estimates[columns]).rename_axis("parameter")
    decimals = pd.DataFrame(np.nan, frame.index, frame.columns)
    decimals[columns] = np.tile(page.decimals_for(spread)[:, None], len(columns))
    note = " ".join([f"{', '.join(caveats)}."] * bool(caveats) + notes)
    return PaperTable("Estimates", frame, _symbols(model, names), headings, decimals, note)


def _prior_cells(prior: priors.PriorDistribution | None) -> tuple[str, float, float]:
    if prior is None:
        return "Joint", math.nan, math.nan
    return _family(prior), float(prior.mean), float(prior.sd)


def _family(prior: priors.PriorDistribution) -> str:
    """The distribution's name, with its range where the name does not tell that."""
    if isinstance(prior, priors.Bounded):
        return "Flat" if prior.base is None else _family(prior.base)
    base = prior.base if isinstance(prior, priors.Moved) else prior
    name = _FAMILIES.get(type(base).__name__, type(base).__name__)
    if base.support == prior.support and not isinstance(prior, priors.Uniform):
        return name
    if math.isinf(prior.upper):
        return f"{name} above {prior.lower:g}"
    return f"{name} on ({prior.lower:g}, {prior.upper:g})"


def _is_truncated(prior: priors.PriorDistribution) -> bool:
    base = prior.base if isinstance(prior, priors.Bounded) else None
    return base is not None and base.support != prior.support


def long_names(model: Model) -> dict[str, str]:
    """The file's long_name of each variable, shock and parameter that has one."""
    given = {name: labels.get("long_name", name) for name, labels in model.labels.items()}
    return {name: words for name, words in given.items() if words != name}


def _parts(name: str) -> tuple[str, list[str]]:
    """Such as "corr" and ["a", "b"] for the parameter "corr a, b". An ordinary one has no parts."""
    kind, _, rest = name.partition(" ")
    return kind, rest.split(", ") if rest else []


def _description(model: Model, name: str) -> str:
    """The file's long name. That of a shock's size is made from the shock's own."""
    known, (kind, parts) = long_names(model), _parts(name)
    if kind not in ("stderr", "corr") or not known.keys() & parts:
        return known.get(name, "")
    subjects = " and ".join(known.get(part, part) for part in parts)
    what = "s.d." if kind == "stderr" else "correlation"
    return f"{subjects}: {what}{' of measurement error' * (parts[0] not in model.shocks)}"


def _symbols(model: Model, names: Sequence[str]) -> dict[str, str]:
    """Each parameter's TeX. A shock's size is a sigma, unless another parameter looks the same."""
    words = [word for name in names for word in _parts(name)[1] or [name]]
    given = {name: labels.get("tex", "") for name, labels in model.labels.items()}
    of_word = {word: s.at() for word, s in tex.symbols(dict.fromkeys(words), (), given).items()}
    symbols, spelled_out = {}, {}
    for name in names:
        kind, parts = _parts(name)
        inside = ",".join(of_word[word] for word in parts or [name])
        function = tex.spelled("sd" if kind == "stderr" else kind, "mathrm")
        spelled_out[name] = f"{function}({inside})" if parts else inside
        symbols[name] = rf"\sigma_{{{inside}}}" if parts and kind == "stderr" else spelled_out[name]
    looks = Counter(map(tex.appearance, symbols.values()))
    return {n: s if looks[tex.appearance(s)] == 1 else spelled_out[n] for n, s in symbols.items()}
