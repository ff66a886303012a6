"""What the site adds to the Markdown pages: the README, the notebooks, help texts and formulas."""

import contextlib
import html
import io
import os
import re
from pathlib import Path
from unittest import mock

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

from jaxdsge import cli

ROOT = Path(__file__).parents[2]
HELP = re.compile(r"<!-- help (\w+) -->")
MEMBERS = re.compile(r"members: \[.*\]")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))


def on_page_markdown(markdown, **_):
    markdown = MEMBERS.sub(r"\g<0>, inherited_\g<0>", markdown)
    markdown = markdown.replace("](../README.md", "](index.md")
    return HELP.sub(help_text, markdown).replace("](../notebooks/", "](notebooks/")


def on_page_content(content, **_):
    """Browsers typeset MathML themselves, so the site needs no script for its formulas."""
    return FORMULA.sub(mathml, content)


def help_text(found: re.Match) -> str:
    with (
        mock.patch.dict(os.environ, COLUMNS="88", NO_COLOR="1"),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.suppress(SystemExit),
    ):
        cli.main([found[1], "--help"])
    return f"```text\n{printed.getvalue()}```"


def mathml(found: re.Match) -> str:
    latex = html.unescape(found[2])
    markup = convert(latex, display="block" if found[1] == "div" else "inline")
    if "\\" in markup or "&" in latex:
        raise PluginError(f"This formula has an alignment, or a command that is not known: {latex}")
    return re.sub(r"<mi>(log|exp)</mi>", r'<mo lspace="0.15em" rspace="0.15em">\1</mo>', markup)
