import re
from pathlib import Path

import pytest

import jaxdsge as jd

ROOT = Path(__file__).parent.parent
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
        headings = re.findall(
            r"^#+ (.*)", (page.parent / (path or page.name)).read_text("utf-8"), re.M
        )
        assert anchor in ["", *(heading.lower().replace(" ", "-") for heading in headings)]
