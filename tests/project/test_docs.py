import inspect
import re

import pytest
from folders import ROOT

import jaxdsge as jd

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(*languages):
    return [
        pytest.param(block, id=page.name)
        for page in PAGES
        for language in languages
        for block in re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_run_without_warnings(code):
    exec(code, {})


@pytest.mark.parametrize("text", blocks("dge", "mod"))
def test_model_examples_solve(text):
    assert jd.solve(jd.parse(text), jd.Perturbation()).steady_state


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else []
        assert anchor in ["", *(heading.lower().replace(" ", "-") for heading in headings)]


def test_the_api_page_has_every_name_with_its_true_arguments():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert set(re.findall(r"\bjd\.(\w+)", page)) == {*jd.__all__, "NAME"}
    for owner, name, arguments in re.findall(r"^    (\w+)\.(\w+)(\(.*)", page, re.M):
        signature = inspect.signature(getattr(getattr(jd, owner, jd), name))
        bare = [own.replace(annotation=own.empty) for own in signature.parameters.values()]
        assert arguments == str(inspect.Signature(own for own in bare if own.name != "self"))
