"""Headings, sentences, tables and formulas: as plain text, and as HTML for a notebook."""

import html
import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_MOST_COLUMNS = 40
_MOST_DECIMALS = 12  # A smaller spread is what rounding has left of zero.
# HTML shows only the first and last rows of a longer table.
_MOST_NAMED_ROWS, _MOST_OTHER_ROWS, _ROWS_WHEN_CUT = 300, 60, 10
_ALARM = re.compile(r"\b(?:NOT CONVERGED|NOT RELIABLE|NOT IDENTIFIED|UNFINISHED|APPROXIMATE)\b")
_LEFT = 'style="text-align: left"'


def escaped(text: object) -> str:
    """HTML that shows this text, and in which a notebook finds no formula."""
    return _without_formulas(html.escape(str(text)))


def _without_formulas(markup: str) -> str:
    # MathJax does not look for delimiters across elements.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", markup)


def without_noise(table: pd.DataFrame) -> pd.DataFrame:
    """The table with 0 for what rounding has left of a zero.

    Each row must be in one variable's units. An entry counts as zero if it is below 1e-12 and tiny
    beside its row's largest. So does a whole row that is at the limit of precision beside the
    table's largest entry.
    """
    sizes = np.nan_to_num(np.abs(table.to_numpy(float)), posinf=0.0)
    rows = sizes.max(axis=1, keepdims=True, initial=0.0)
    noise = (sizes < np.minimum(1e-11 * rows, 1e-12)) | (
        rows < 1e-15 * min(rows.max(initial=0), 10)
    )
    return table.mask(noise & (sizes > 0), 0.0) + 0.0


def moments_without_noise(table: pd.DataFrame) -> pd.DataFrame:
    """As `without_noise`, for columns that start with the mean, variance and autocorrelation.

    A constant's autocorrelation and later columns become NaN.
    """
    mean, variance, autocorrelation = table.columns[:3]
    sizes = without_noise(pd.DataFrame({0: table[mean], 1: table[variance].abs() ** 0.5}))
    table, constant = table.copy(), sizes[1] == 0
    table[mean], table[variance] = sizes[0], table[variance].mask(constant, 0.0)
    table[autocorrelation] = table[autocorrelation].mask(table[autocorrelation].abs() < 1e-13, 0.0)
    table.loc[constant, table.columns[2:]] = np.nan
    return table


def decimals_for(spread: Any) -> np.ndarray:
    """How many decimals give `spread` two significant digits; NaN if it is nil or not finite.

    A mean of a few hundred draws is known to about a tenth of their standard deviation. With that
    deviation as `spread`, only the last digit that is printed is uncertain.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        decimals = 1 - np.floor(np.log10(np.asarray(spread, float)))
    return np.where(np.abs(decimals) <= _MOST_DECIMALS, decimals, np.nan)


def printed(frame: pd.DataFrame, numbers: str, decimals: Any = np.nan) -> pd.DataFrame:
    """Each cell as text. A missing value is empty.

    Args:
        numbers: The format of a float, such as ".4g", where `decimals` is NaN.
        decimals: How many to print, in an array that broadcasts to the table's shape.
    """

    def cell(value: object, places: float) -> str:
        if not isinstance(value, float):
            return str(value)
        if math.isnan(value):
            return ""
        if math.isnan(places) or math.isinf(value):
            return format(value, f"z{numbers}")
        return f"{round(value, int(places)):z.{max(int(places), 0)}f}"

    rows = zip(frame.to_numpy(object), np.broadcast_to(decimals, frame.shape).tolist(), strict=True)
    return pd.DataFrame([list(map(cell, *row)) for row in rows], frame.index, frame.columns, object)


class Heading(NamedTuple):
    """A heading within a page."""

    words: str

    def text(self) -> str:
        return f"{self.words}\n{'-' * len(self.words)}"

    def html(self) -> str:
        return f"<h5>{escaped(self.words)}</h5>"


class Table(NamedTuple):
    """A data frame, whose floats have the format `numbers`. `labelled` shows its index."""

    frame: pd.DataFrame
    numbers: str = ".6g"
    missing: str = "NaN"
    labelled: bool = True

    def text(self) -> str:
        return self.frame.to_string(**self._style)

    def html(self) -> str:
        """A long table is cut. Rows with names are there to be looked up, so more are shown."""
        named = pd.api.types.is_string_dtype(self.frame.index) or not self.labelled
        cut = len(self.frame) > (_MOST_NAMED_ROWS if named else _MOST_OTHER_ROWS)
        markup = self.frame.to_html(
            max_rows=_ROWS_WHEN_CUT if cut else None,
            max_cols=_MOST_COLUMNS,
            show_dimensions="truncate",
            border=0,
            **self._style,
        )
        return _without_formulas(re.sub(r">\s+<", "><", markup))

    @property
    def _style(self) -> dict:
        return {
            "float_format": lambda value: format(value, self.numbers),
            "na_rep": self.missing,
            "index": self.labelled,
        }


class Formula(NamedTuple):
    """A formula as TeX and as plain text.

    The TeX must come from `report.tex`, which lets no command of a user's through.
    """

    tex: str
    plain: str
    label: str = ""

    def text(self) -> str:
        return f"{self.plain}    [{self.label}]" if self.label else self.plain

    def html(self) -> str:
        return rf"\(\displaystyle {html.escape(self.tex)}\)"


class Rows(NamedTuple):
    """A table of words and formulas, set to the left."""

    rows: list[tuple[str | Formula, ...]]
    header: tuple[str, ...] = ()

    def text(self) -> str:
        rows = [self.header, *self.rows] if self.header else self.rows
        return "\n".join("  ".join(c if isinstance(c, str) else c.text() for c in r) for r in rows)

    def html(self) -> str:
        def row(tag: str, cells: tuple[str | Formula, ...]) -> str:
            inner = (escaped(cell) if isinstance(cell, str) else cell.html() for cell in cells)
            return f"<tr>{''.join(f'<{tag} {_LEFT}>{each}</{tag}>' for each in inner)}</tr>"

        head = f"<thead>{row('th', self.header)}</thead>" if self.header else ""
        body = "".join(row("td", cells) for cells in self.rows)
        return f'<table style="table-layout: auto">{head}<tbody>{body}</tbody></table>'


Part = str | Heading | Table | Rows


class Page:
    """A report. It prints as text, and shows as tables in a notebook."""

    def __init__(self, title: str, *parts: Part):
        self._title, self._parts = title, [part for part in parts if part != ""]

    def __repr__(self) -> str:
        parts = (part if isinstance(part, str) else part.text() for part in self._parts)
        return "\n\n".join(filter(None, [self._title, *parts]))

    def _repr_html_(self) -> str:
        title = f"<h4>{escaped(self._title)}</h4>" if self._title else ""
        parts = (
            f"<p>{sentences_html(part)}</p>" if isinstance(part, str) else part.html()
            for part in self._parts
        )
        return f'<div style="overflow-x: auto">{title}{"".join(parts)}</div>'


def to_html(title: str, *parts: Part | pd.DataFrame) -> str:
    """What a result's `_repr_html_` returns."""
    return Page(
        title, *(Table(p) if isinstance(p, pd.DataFrame) else p for p in parts)
    )._repr_html_()


def table_and_verdict(table: pd.DataFrame, printout: str, numbers: str = ".5g") -> str:
    """The HTML of a result whose printout is a table, an empty line, and a verdict."""
    return to_html("", Table(table, numbers, missing=""), printout.partition("\n\n")[2])


def sentences_html(text: str) -> str:
    """Escaped text, with its line breaks kept and alarms such as NOT CONVERGED in red."""
    marked = _ALARM.sub(r'<strong style="color: #c62828">\g<0></strong>', escaped(text))
    return marked.replace("\n", "<br>")
