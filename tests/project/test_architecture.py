"""Imports run one way at every depth, and each recursion is written once."""

import ast
import collections
import graphlib
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from folders import TESTS

import jaxdsge as jd
from jaxdsge.filters.filter import Filter
from jaxdsge.filters.gaussian.recursion import GaussianFilter
from jaxdsge.filters.particle.recursion import ParticleFilter

PACKAGE = Path(jd.__file__).parent
# Each may import those after it. "" is the public namespace.
STAGES = [
    "__main__",
    "cli",
    "",
    "examples",
    "estimation",
    "posterior",
    "identification",
    "moment_matching",
    "samplers",
    "optimize",
    "likelihood",
    "solution",
    "solvers",
    "readers",
    "model",
    "filters",
    "report",
    "numerics",
    "backend",
    "status",
    "errors",
]
MOST_FILES = 18  # in one folder


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


FILES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def imported(source):
    """The package's modules that the source imports: in functions and for annotations too."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found.update(name if name in FILES else node.module for name in names)
    return {name for name in found if name.partition(".")[0] == "jaxdsge"}


def circle(imports):
    """Among the children of any one folder, each of them taken whole. None if there is none."""
    graph = collections.defaultdict(set)
    for module, others in imports.items():
        for other in others:
            one, two = [*module.split("."), ""], [*other.split("."), ""]
            depth = next((i for i, (a, b) in enumerate(zip(one, two, strict=False)) if a != b), 0)
            if depth:
                graph[".".join(one[: depth + 1])].add(".".join(two[: depth + 1]))
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


@pytest.fixture(scope="module")
def imports():
    return {name: imported(path.read_text(encoding="utf-8")) for name, path in FILES.items()}


def test_imports_are_found_inside_functions_and_conditions():
    source = """
import numpy, jaxdsge.cli
if TYPE_CHECKING:
    from jaxdsge.solution.solution import Solution
def later():
    from jaxdsge.filters.gaussian import kalman
"""
    expected = {"jaxdsge.cli", "jaxdsge.solution.solution", "jaxdsge.filters.gaussian.kalman"}
    assert imported(source) == expected


def test_a_circle_between_folders_is_found_although_no_files_form_one():
    assert not circle({"p.a.x": {"p.b.x", "p.a.y"}, "p.b.y": {"p.b.x"}})
    assert set(circle({"p.a.x": {"p.b.x"}, "p.b.y": {"p.a.y"}})) == {"p.a", "p.b"}


def test_no_stage_imports_an_earlier_one(imports):
    def stage(module):
        return STAGES.index([*module.split("."), ""][1])

    pairs = ((module, other) for module, others in imports.items() for other in others)
    assert not [f"{one} imports {other}" for one, other in pairs if stage(other) < stage(one)]


def test_no_files_or_folders_import_each_other(imports):
    assert circle(imports) is None


def test_no_module_imports_an_underscore_name():
    """Ruff holds the same for attributes."""
    nodes = (node for path in FILES.values() for node in ast.walk(ast.parse(path.read_bytes())))
    names = (a.name for node in nodes if isinstance(node, ast.ImportFrom) for a in node.names)
    assert not [name for name in names if name.startswith("_")]


def test_no_folder_is_a_heap():
    sizes = collections.Counter(p.parent for p in FILES.values() if p.name != "__init__.py")
    assert not {folder.name: count for folder, count in sizes.items() if count > MOST_FILES}


def test_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(TESTS) for path in TESTS.rglob("test_*.py")}
    assert {f for f in folders if not (f.name and (PACKAGE / f).is_dir())} == {Path("project")}


def test_every_filter_runs_one_of_four_recursions():
    public = [getattr(jd, name) for name in jd.__all__]
    filters = [kind for kind in public if isinstance(kind, type) and issubclass(kind, Filter)]
    recursions = {GaussianFilter.run, ParticleFilter.run, jd.Inversion.run, jd.PiecewiseKalman.run}
    others = {kind for kind in filters if kind.run not in recursions}
    assert others == {jd.Kalman, jd.TwistedParticle}


@pytest.mark.parametrize(
    ("filter", "base"), [(jd.Kalman(), GaussianFilter), (jd.TwistedParticle(10), ParticleFilter)]
)
def test_a_filter_with_a_run_of_its_own_takes_its_value_from_the_shared_recursion(
    filter, base, monkeypatch
):
    """The one has a shortcut for many states, and the other a second pass for a presample."""
    model = jd.parse("""var x; varexo e; model; x = x(-1)/2 + e; end; varobs x;
        shocks; var e = 1; var x = 1; end;""")
    likelihood = jd.Likelihood(model, {"x": [0.3, -0.2]}, filter=filter)
    theta, shared = likelihood.parameter_vector(None), base.run

    def marked(*arguments):
        return shared(*arguments)._replace(log_likelihood=jnp.asarray(-123.0))

    monkeypatch.setattr(base, "run", marked)
    assert jax.jit(lambda: likelihood.criterion(theta, 0).value)() == -123.0


def test_a_group_that_repeats_possessively_is_atomic():
    """Otherwise Python before 3.11.5, as in Debian 12, keeps the text of a failed repetition."""
    found = []
    for path in FILES.values():
        for line in path.read_text("utf-8").splitlines():
            for end in re.finditer(r"(?<!\\)\)[*+?]\+", line):
                found.append(opening_of(line[: end.start()]))
    assert set(found) == {"(?>"}


def opening_of(pattern):
    """How the group starts that is still open at the pattern's end."""
    plain, opened = re.sub(r"\\.|\[(?:\\.|[^]])+\]", "x", pattern), []
    for bracket in re.finditer(r"[()]", plain):
        if bracket[0] == "(":
            opened.append(plain[bracket.start() :][:3])
        else:
            opened.pop()
    return opened[-1]
