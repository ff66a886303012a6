"""Imports run one way through the stages, and each recursion is written once."""

import ast
import graphlib
from pathlib import Path

import pytest

import jaxdsge as jd
from jaxdsge.filters.filter import Filter
from jaxdsge.filters.gaussian.recursion import GaussianFilter
from jaxdsge.filters.particle.recursion import ParticleFilter

PACKAGE = Path(jd.__file__).parent
# Each may import those before it. "" is the public namespace.
STAGES = [
    "errors",
    "status",
    "runtime",
    "launch",
    "numerics",
    "report",
    "model",
    "readers",
    "solvers",
    "filters",
    "inference",
    "examples",
    "",
    "cli",
    "__main__",
]


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


FILES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def imported(source, for_types=True):
    """The package's modules that the source imports, at any depth."""
    pending, found = [ast.parse(source)], set()
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found.update(name if name in FILES else node.module for name in names)
        elif for_types or not (
            isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
        ):
            pending.extend(ast.iter_child_nodes(node))
    return {name for name in found if name.partition(".")[0] == "jaxdsge"}


def stage(module):
    return STAGES.index([*module.split("."), ""][1])


@pytest.fixture(scope="module")
def sources():
    return {name: path.read_text(encoding="utf-8") for name, path in FILES.items()}


def test_imports_are_found_inside_functions_and_conditions():
    source = """
import numpy, jaxdsge.cli
if TYPE_CHECKING:
    from jaxdsge.solution.solution import Solution
def later():
    from jaxdsge.filters.gaussian import kalman
"""
    running = {"jaxdsge.cli", "jaxdsge.filters.gaussian.kalman"}
    assert imported(source, for_types=False) == running
    assert imported(source) == running | {"jaxdsge.solution.solution"}


def test_no_stage_imports_a_later_one(sources):
    backwards = [
        f"{module} imports {other}"
        for module, source in sources.items()
        for other in imported(source)
        if stage(other) > stage(module)
    ]
    assert not backwards


def test_no_modules_import_each_other(sources):
    graph = {module: imported(source, for_types=False) for module, source in sources.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(FILES)


def test_every_filter_runs_one_of_two_recursions():
    public = [getattr(jd, name) for name in jd.__all__]
    filters = [own for own in public if isinstance(own, type) and issubclass(own, Filter)]
    recursions = {GaussianFilter.run, ParticleFilter.run}
    # The twisted filter only calls its parent's twice, for a presample.
    assert {own.run for own in filters} == recursions | {jd.TwistedParticle.run}
    assert "super" in jd.TwistedParticle.run.__code__.co_names
