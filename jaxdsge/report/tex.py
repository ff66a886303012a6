"""LaTeX for names, numbers and tables. Nothing that a user wrote can act as a command."""

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

import pandas as pd

_GREEK_NAMES = """alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta iota kappa
    lambda mu nu xi pi varpi rho varrho sigma varsigma tau upsilon phi varphi chi psi omega Gamma
    Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""
# The commands that a file's TeX names may use, each with the characters that stand for it in HTML.
_GREEK = dict(zip(_GREEK_NAMES.split(), "αβγδϵεζηθϑικλμνξπϖρϱσςτυϕφχψωΓΔΘΛΞΠΣΥΦΨΩ", strict=True))
_SIGNS = _GREEK | {"ell": "\u2113", "ast": "*", "star": "\u22c6", "prime": "\u2032"}
_SIGNS |= {"log": "log", "ln": "ln"}
_ACCENTS = {"hat": "\u0302", "bar": "\u0304", "tilde": "\u0303", "dot": "\u0307", "check": "\u030c"}
_ACCENTS |= {"widehat": "\u0302", "overline": "\u0305", "widetilde": "\u0303"}
_ACCENTS |= dict.fromkeys(("mathcal", "mathrm", "mathbf", "mathit"), "")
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
_IN_TEXT |= {letter: rf"$\{name}$" for name, letter in _GREEK.items()}  # pdflatex has no others.


def text(words: object) -> str:
    """Any text, escaped for LaTeX's text mode."""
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
    """A symbol for each name. Names that would look alike are spelled out.

    `given` has the file's own TeX names, and `dated` the names that are printed with a date.
    """
    found = {
        name: Symbol(f"{{{given[name]}}}") if _is_notation(given.get(name, "")) else _symbol(name)
        for name in names
    }
    looks = {name: appearance(symbol.at("t" * (name in dated))) for name, symbol in found.items()}
    counts = Counter(looks.values())
    return {n: found[n] if counts[looks[n]] == 1 else Symbol(spelled(n)) for n in names}


def appearance(symbol: str) -> str:
    """A text that is equal for symbols that differ only in braces and spaces."""
    return re.sub(r"[{} ]", "", symbol)


def spelled(name: str, font: str = "mathit") -> str:
    """The name letter by letter, for math mode."""
    letters = re.sub(r"[^A-Za-z0-9_]", "?", name).replace("_", r"\_")
    return letters if len(letters) == 1 else rf"\{font}{{{letters}}}"


def _symbol(name: str) -> Symbol:
    """The symbol that a name suggests: rho_r is a rho with the index r, psi1 a psi with 1."""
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
    """Whether this TeX is well formed, and has only letters, accents, fractions and indices."""
    if not tex.strip() or len(tex) > 100 or re.search("[\1\2]", tex):
        return False
    # Each symbol becomes x, an accent \1 and a fraction \2. Groups then shrink to x, inside first.
    shape = re.sub(rf"\\(?:{'|'.join(_SIGNS)})(?![A-Za-z])", " x", tex.replace("\\\\", "\0"))
    shape = re.sub(rf"\\(?:{'|'.join(_ACCENTS)})(?![A-Za-z])", "\1", shape)
    shape = re.sub(r"\\frac(?![A-Za-z])", "\2", shape)
    shape = re.sub(r"[A-Za-z0-9*+,.()/-]", "x", shape).replace(" ", "")
    row = r"(?:x(?:_x(?:\^x)?|\^x(?:_x)?)?)+"
    while (
        simpler := re.sub(rf"(?<![_^\x01\x02])(?<!\x02x)(?:\x01x|\x02xx)|\{{{row}\}}", "x", shape)
    ) != shape:
        shape = simpler
    return re.fullmatch(row, shape) is not None


def as_html(symbol: str) -> str:
    """A symbol of this module in plain HTML, for a page that runs no script to typeset it."""
    tokens = re.findall(r"\\[A-Za-z]+|\\?\S", symbol)[::-1]

    def argument() -> str:
        token = tokens.pop()
        if token == "{":
            inside = ""
            while tokens[-1] != "}":
                inside += argument()
            tokens.pop()  # the closing brace
            return inside
        if token in "_^":
            tag = "sub" if token == "_" else "sup"
            return f"<{tag}>{argument()}</{tag}>"
        name = token.removeprefix("\\")
        if name == "frac":
            ratio = f"{_as_factor(argument())}/{_as_factor(argument())}"
            return f"({ratio})" if set(tokens) - {"}"} else ratio
        if name in _ACCENTS:  # The mark combines with each letter before it.
            return re.sub(r"<[^>]*>|(\w)", lambda m: m[0] + _ACCENTS[name] * bool(m[1]), argument())
        return _SIGNS.get(name, name)

    parts = []
    while tokens:
        parts.append(argument())
    return f'<i class="math">{"".join(parts)}</i>'


def _as_factor(html: str) -> str:
    """One side of a fraction, in brackets unless it is a number or a letter with its indices."""
    base = re.sub(r"<(su[bp])>.*?</\1>|[\u0300-\u036f]", "", html)
    return html if len(base) == 1 or base.isdigit() else f"({html})"


def number(value: float, digits: int = 6) -> str:
    """A number with this many significant digits, for math mode."""
    return printed_number(_formatted(value, digits)).strip("$")


def _formatted(value: float, digits: int) -> str:
    """As the format g, but with no exponent for a large number below a billion. NaN is empty."""
    if 10**digits <= abs(value) + 0.5 < 1e9:
        return f"{value:.0f}"
    return "" if math.isnan(value) else format(value, f".{digits}g")


def printed_number(shown: str) -> str:
    """For text mode, a number that Python has formatted. An empty one is a dash."""
    mantissa, _, exponent = shown.replace("inf", r"\infty").partition("e")
    power = rf" \times 10^{{{int(exponent)}}}" if exponent else ""
    return f"${mantissa}{power}$" if shown else "--"


def table(frame: pd.DataFrame, digits: int, note: str = "") -> str:
    """A tabular with this many significant digits. See `tabular`."""
    cells = frame.map(lambda x: _formatted(x, digits) if isinstance(x, float) else str(x))
    return tabular(frame, cells, note)


def tabular(frame: pd.DataFrame, cells: pd.DataFrame, note: str = "") -> str:
    """A tabular that needs no package, with any note in its last row.

    `cells` has the text of each entry of `frame`, whose types tell the numbers from the words.
    """
    numeric = [kind.kind in "fiu" for kind in frame.dtypes]
    rows = (
        [
            text(name),
            *(printed_number(c) if n else text(c) for c, n in zip(row, numeric, strict=True)),
        ]
        for name, row in zip(cells.index, cells.to_numpy().tolist(), strict=True)
    )
    lines = [
        rf"\begin{{tabular}}{{l{''.join('r' if each else 'l' for each in numeric)}}}",
        r"\hline",
        " & ".join(map(text, [frame.index.name or "", *frame.columns])) + r" \\",
        r"\hline",
        *(" & ".join(row) + r" \\" for row in rows),
        r"\hline",
    ]
    if note:
        lines.append(rf"\multicolumn{{{frame.shape[1] + 1}}}{{l}}{{{text(note)}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])
