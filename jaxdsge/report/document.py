"""A whole report as one HTML file, which needs nothing else and runs no script."""

import base64
import html
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxdsge.report import files, page, tex

Sections = Mapping[str, Sequence[Any]]  # by heading: sentences, and parts that have `html`
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


class ExportedTable(NamedTuple):
    """A table, with links that save it as CSV and as LaTeX.

    Attributes:
        numbers, decimals: As in `page.printed`. The CSV file has every digit.
        folded: Whether it shows only when it is clicked, as the numbers behind a chart do.
        note: A sentence that goes below the table.
    """

    title: str
    frame: pd.DataFrame
    numbers: str = ".4g"
    folded: bool = False
    decimals: Any = math.nan
    note: str = ""

    def text(self) -> str:
        if self.folded:
            return ""
        return "\n".join(filter(None, [self.title, page.Table(self._cells).text(), self.note]))

    def html(self) -> str:
        cells = self._cells
        heading = caption(self.title, self.frame, tex.tabular(self.frame, cells, self.note))
        table = f'<div class="table">{page.Table(cells).html()}</div>'
        table += f'<p class="note">{html.escape(self.note)}</p>' * bool(self.note)
        if self.folded:
            return f"<details><summary>{heading}</summary>{table}</details>"
        return f'<p class="caption">{heading}</p>{table}'

    @property
    def _cells(self) -> pd.DataFrame:
        return page.printed(self.frame, self.numbers, self.decimals)


def caption(title: str, frame: pd.DataFrame, latex: str) -> str:
    """A table's title in HTML, with links that hold the table itself as CSV and as LaTeX."""
    stem = re.sub(r"\W+", "-", title.lower(), flags=re.ASCII).strip("-")
    formats = {"CSV": ("csv", files.csv_bytes(frame)), "LaTeX": ("tex", latex.encode())}
    links = " ".join(
        f'<a download="{stem}.{suffix}" href="data:text/plain;base64,'
        f'{base64.b64encode(content).decode()}">{name}</a>'
        for name, (suffix, content) in formats.items()
    )
    return f"{html.escape(title)} <small>{links}</small>"


class Listing(NamedTuple):
    """Lines of text as they were written, which show when their title is clicked."""

    title: str
    lines: Sequence[str]

    def text(self) -> str:
        return ""

    def html(self) -> str:
        body = html.escape("\n".join(self.lines))
        return f"<details><summary>{html.escape(self.title)}</summary><pre>{body}</pre></details>"


def write(title: str, sections: Sections, path: files.FilePath, overwrite: bool) -> None:
    """Write the sections as one page, under a title and a list of contents."""
    headings = list(map(html.escape, sections))
    contents = "".join(f'<a href="#part{i}">{heading}</a>' for i, heading in enumerate(headings))
    body = "".join(
        f'<section id="part{i}"><h2>{heading}</h2>{page.to_html("", *parts)}</section>'
        for i, (heading, parts) in enumerate(zip(headings, sections.values(), strict=True))
    )
    style, title = Path(__file__).with_name("document.css").read_text("utf-8"), html.escape(title)
    markup = (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{title}</title><style>{style}</style></head>"
        f"<body><h1>{title}</h1><nav>{contents}</nav>{body}</body></html>"
    )
    files.write(markup.encode(errors="replace"), path, overwrite)
