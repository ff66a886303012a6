"""Reading what a notebook or a figure would show."""

import io
import re
from html.parser import HTMLParser

ODD = [
    "<b>bold</b>",
    "$a$ and $\\oops",
    "_first",
    r"\input{secret}",
    "=cmd|' /C calc'!A0",
    "a&b%c#",
]


class Shown(HTMLParser):
    """The tags, the text, the table rows, and the formulas that MathJax would find."""

    def __init__(self, result):
        super().__init__()
        self.tags, self.pieces, self.rows = set(), [], []
        self.feed(result._repr_html_())
        self.text = "".join(self.pieces)
        self.formulas = [f for p in self.pieces for f in re.findall(r"\\\((.*)\\\)|\$.*\$", p)]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_data(self, data):
        self.pieces.append(data)
        if self.rows and self.rows[-1] and self.lasttag in ("td", "th", "span"):
            self.rows[-1][-1] += data

    def row(self, name):
        return next(row[1:] for row in self.rows if row[0] == name)


def texts_in(figure):
    from matplotlib.text import Text

    figure.savefig(io.BytesIO(), dpi=20)  # Broken formulas fail only when they are drawn.
    return {text.get_text(): text for text in figure.findobj(Text)}
