"""The table of priors and estimates that a paper prints first."""

import html
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from jaxdsge.report import document, page, tex

_LONG_DESCRIPTION = 25  # characters. LaTeX breaks a longer one into lines.


class PaperTable(NamedTuple):
    """A row for each parameter, under headings that span several columns.

    Attributes:
        frame: The unrounded numbers, as the CSV file has them. Its first column is `description`.
        symbols: By parameter, its TeX from `report.tex`.
        headings: By group, and then by each further column of `frame`, the heading to print.
        decimals: A table like `frame` of how many decimals to print; NaN for up to four digits.
        note: What a reader needs to know of the table. It goes below it.
    """

    title: str
    frame: pd.DataFrame
    symbols: Mapping[str, str]
    headings: Mapping[str, Mapping[str, str]]
    decimals: pd.DataFrame
    note: str

    def text(self) -> str:
        return f"{self.title}\n{self._cells.to_string()}\n{self.note}"

    def html(self) -> str:
        lead = ["Parameter", "In the file", *["Description"] * self._is_described]
        groups = "".join(
            f'<th colspan="{len(columns)}" class="group">{html.escape(group)}</th>'
            for group, columns in self.headings.items()
        )
        words = ["description"] * self._is_described + ["prior"] * ("prior" in self.frame)

        def row(tag: str, cells: list[str]) -> str:
            starts = [f'<{tag} class="words">'] * (2 + len(words)) + [f"<{tag}>"] * len(cells)
            inner = "".join(f"{s}{c}</{tag}>" for s, c in zip(starts, cells, strict=False))
            return f"<tr>{inner}</tr>"

        body = "".join(
            row("td", [tex.as_html(self.symbols[name]), *map(html.escape, [name, *cells])])
            for name, *cells in self._cells.itertuples()
        )
        return (
            f'<p class="caption">{document.caption(self.title, self.frame, self.latex())}</p>'
            f'<div class="table"><table><thead><tr><th colspan="{len(lead)}"></th>{groups}</tr>'
            f"{row('th', [*lead, *map(html.escape, self._titles)])}</thead><tbody>{body}</tbody>"
            f'</table></div><p class="note">{page.sentences_html(self.note)}</p>'
        )

    def latex(self) -> str:
        """A tabular that needs no package."""
        cells, lead = self._cells, 1 + self._is_described
        is_long = self.frame["description"].str.len().max() > _LONG_DESCRIPTION
        kinds = {"description": r"p{0.22\linewidth}" if is_long else "l", "prior": "l"}

        def cell(column: str, shown: str) -> str:
            if column in kinds:
                return r"\raggedright " * (kinds[column] != "l") + tex.text(shown)
            return tex.printed_number(shown)

        groups, rules, first = [], "", lead + 1
        for group, columns in self.headings.items():
            groups.append(rf"\multicolumn{{{len(columns)}}}{{c}}{{{tex.text(group)}}}")
            rules += rf"\cline{{{first}-{first + len(columns) - 1}}}"
            first += len(columns)
        titles = ["Parameter", *["Description"] * self._is_described, *self._titles]
        rows = (
            " & ".join([f"${self.symbols[name]}$", *map(cell, cells.columns, row)]) + r" \\"
            for name, *row in cells.itertuples()
        )
        lines = [
            rf"\begin{{tabular}}{{l{''.join(kinds.get(column, 'r') for column in cells)}}}",
            r"\hline",
            " & ".join([""] * lead + groups) + rf" \\ {rules}",
            " & ".join(map(tex.text, titles)) + r" \\",
            r"\hline",
            *rows,
            r"\hline",
            rf"\multicolumn{{{first - 1}}}{{p{{0.8\linewidth}}}}"
            rf"{{\footnotesize {tex.text(self.note)}}} \\",
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"

    @property
    def _is_described(self) -> bool:
        return bool(self.frame["description"].astype(bool).any())

    @property
    def _titles(self) -> list[str]:
        return [title for columns in self.headings.values() for title in columns.values()]

    @property
    def _cells(self) -> pd.DataFrame:
        """The printed columns, as text."""
        columns = [column for group in self.headings.values() for column in group]
        cells = page.printed(self.frame, ".4g", self.decimals)
        return cells[["description"] * self._is_described + columns]
