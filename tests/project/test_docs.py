"""The manual's examples run, and its links and reference are whole. CI builds the site itself."""

import pkgutil
import re
import runpy
import shlex

import pytest
from folders import ROOT

import jaxdsge as jd
from jaxdsge import cli

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXTENSIONS = sorted(ROOT.glob("docs/scripts/extensions/*.py"))


def blocks(page, languages):
    return re.findall(rf"```(?:{languages})\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def each_page(languages=None):
    pages = [page for page in PAGES if not languages or blocks(page, languages)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.mark.thorough
@each_page("python")
def test_python_examples_run_without_warnings(page):
    names = {}  # An example may continue the one above it.
    for code in blocks(page, "python"):
        exec(code, names)


@pytest.mark.thorough
@pytest.mark.parametrize("script", EXTENSIONS, ids=lambda script: script.stem)
def test_each_example_of_a_new_method_passes_its_own_check(script):
    assert "\nassert " in script.read_text("utf-8")
    runpy.run_path(str(script))


@each_page("dge|mod")
def test_model_examples_solve(page):
    for text in blocks(page, "dge|mod"):
        assert jd.solve(jd.parse(text), jd.Perturbation()).steady_state


def test_commands_have_options_that_exist():
    text = "".join(block for page in PAGES for block in blocks(page, "sh"))
    commands = re.findall(r"\bjaxdsge (\w.*)", text)
    assert len(commands) > 10
    for command in commands:
        words = shlex.split(command, comments=True)
        cli._parser(words).parse_args(words)  # It raises an error at one that does not.


@each_page()
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else []
        assert anchor in ["", *(heading.lower().replace(" ", "-") for heading in headings)]


def test_the_api_page_has_every_public_name_and_only_members_that_exist():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert sorted(re.findall(r"^::: jaxdsge\.(\w+)$", page, re.M)) == jd.__all__
    # The site's builder would leave out a misspelt member without a word.
    listed = re.findall(r"^::: (\S+)\n.*members: \[(.*)\]", page, re.M)
    assert len(listed) == page.count("members:")
    for path, members in listed:
        owner = pkgutil.resolve_name(path)
        known = {*dir(owner), *getattr(owner, "__annotations__", ())}
        assert set(members.split(", ")) <= known, path
