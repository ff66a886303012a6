"""LaTeX for names, numbers and tables. Nothing that a user wrote can act as a command."""

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import NamedTuple

import pandas as pd

_GREEK = frozenset(
    """alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta iota kappa lambda mu nu xi
    pi varpi rho varrho sigma varsigma tau upsilon phi varphi chi psi omega Gamma Delta Theta Lambda
    Xi Pi Sigma Upsilon Phi Psi Omega""".split()  # noqa: SIM905
)
_SIGNS = "|".join([*_GREEK, "ell", "ast", "star", "prime", "log", "ln"])
_ACCENTS = "hat|widehat|bar|overline|tilde|widetilde|dot|check|mathcal|mathrm|mathbf|mathit"
_IN_TEXT = {character: rf"\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be read as options of the line break before it.
    "[": "{[}",
    "*": "{*}",
}


def text(words: object) -> str:
    """For LaTeX's text mode."""
    return "".join(_IN_TEXT.get(c, c if c.isprintable() else " ") for c in str(words))


class Symbol(NamedTuple):
    """A name in math mode, which can take a date."""

    stem: str
    subscript: str = ""

    def at(self, date: str = "") -> str:
        below = ",".join(filter(None, [self.subscript, date]))
        return f"{self.stem}_{{{below}}}" if below else self.stem


def symbols(
    names: Collection[str], dated: Collection[str], given: Mapping[str, str]
) -> dict[str, Symbol]:
    """`given` has the file's own TeX names. Names that would look alike are spelled out."""
    found = {
        name: Symbol(f"{{{given[name]}}}") if _is_notation(given.get(name, "")) else _symbol(name)
        for name in names
    }
    looks = {
        name: re.sub(r"[{} ]", "", symbol.at("t" * (name in dated)))
        for name, symbol in found.items()
    }
    counts = Counter(looks.values())
    return {n: found[n] if counts[looks[n]] == 1 else Symbol(spelled(n)) for n in names}


def spelled(name: str, font: str = "mathit") -> str:
    letters = re.sub(r"[^A-Za-z0-9_]", "?", name).replace("_", r"\_")
    return letters if len(letters) == 1 else rf"\{font}{{{letters}}}"


def _symbol(name: str) -> Symbol:
    """rho_r is a rho with the index r, and psi1 a psi with the index 1."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", name):
        return Symbol(spelled(name))
    stem, *indices = re.sub(r"^([A-Za-z]+)(\d+)(?=_|$)", r"\1_\2", name).split("_")
    stem = rf"\{stem}" if stem in _GREEK else spelled(stem)
    if indices[-1:] == ["bar"]:
        stem, indices = rf"\overline{{{stem}}}", indices[:-1]
    return Symbol(
        stem, ",".join(rf"\{i}" if i in _GREEK else spelled(i, "mathrm") for i in indices)
    )


def _is_notation(tex: str) -> bool:
    """Whether this is well formed, from letters, accents, indices and powers alone."""
    if not tex.strip() or len(tex) > 100:
        return False
    shape = re.sub(rf"\\(?:{_SIGNS})(?![A-Za-z])", "x", tex.replace("\\\\", "\0"))
    shape = re.sub(rf"\\(?:{_ACCENTS})(?![A-Za-z])", "\1", shape) if "\1" not in tex else "?"
    shape = re.sub(r"[A-Za-z0-9*+,()/-]", "x", shape).replace(" ", "")
    row = r"(?:x(?:_x(?:\^x)?|\^x(?:_x)?)?)+"
    while (simpler := re.sub(rf"(?<![_^])\x01x|\{{{row}\}}", "x", shape)) != shape:
        shape = simpler
    return re.fullmatch(row, shape) is not None


def number(value: float, digits: int = 6) -> str:
    """For math mode."""
    if math.isinf(value):
        return r"\infty" if value > 0 else r"-\infty"
    if 10**digits <= abs(value) + 0.5 < 1e9:
        return f"{value:.0f}"
    mantissa, _, exponent = format(value, f".{digits}g").partition("e")
    return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else mantissa


def table(frame: pd.DataFrame, digits: int, note: str = "") -> str:
    """A tabular, which needs no package. A note goes in its last row."""

    def cell(value: object) -> str:
        if not isinstance(value, Real):
            return text(value)
        if isinstance(value, Integral):
            return f"${value}$"
        return "--" if math.isnan(value) else f"${number(float(value), digits)}$"

    numeric = map(pd.api.types.is_numeric_dtype, frame.dtypes)
    lines = [
        rf"\begin{{tabular}}{{l{''.join('r' if each else 'l' for each in numeric)}}}",
        r"\hline",
        " & ".join(map(text, [frame.index.name or "", *frame.columns])) + r" \\",
        r"\hline",
        *(" & ".join([text(name), *map(cell, row)]) + r" \\" for name, *row in frame.itertuples()),
        r"\hline",
    ]
    if note:
        lines.append(rf"\multicolumn{{{frame.shape[1] + 1}}}{{l}}{{{text(note)}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])
