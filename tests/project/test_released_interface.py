"""A program that was written against a release keeps working.

The reference is `interface.current_interface()` as commit 39f3ea0 gave it, less the members that
its manual did not show.
"""

import json

import pytest
from folders import REFERENCE
from interface import current_interface

from jaxdsge.cli import main

RELEASED = json.loads((REFERENCE / "released_interface.json").read_text())
# The changelog has the upgrade step for each.
UPGRADED = {"Smolyak(level)", "Tensor(level)"}
UPGRADED |= {"Likelihood(init)", "Likelihood(presample)", "Likelihood(prefilter)"}


@pytest.fixture(scope="module")
def now():
    return current_interface()


def breaks(owner, old, new):
    """How a call that worked with the old arguments would fail, or do something else."""
    if new is None:
        return [f"{owner} is gone"]
    positions = [[name for name, by_position, _ in each if by_position] for each in (old, new)]
    found = [f"{owner}'s order"] * (positions[1][: len(positions[0])] != positions[0])
    before, after = ({name: default for name, _, default in each} for each in (old, new))
    for name, default in before.items():
        same = default in ("required", after.get(name))
        found += [f"{owner}({name})"] * (name not in after or not same)
    return found + [
        f"{owner} needs {n}" for n in after if n not in before and after[n] == "required"
    ]


def test_a_break_is_noticed():
    old = [["a", True, "required"], ["b", True, "1"]]
    assert not breaks("f", old, [*old, ["c", False, "2"]])
    for new in (
        None,
        old[:1],
        old[::-1],
        [old[0], ["b", True, "2"]],
        [*old, ["c", True, "required"]],
    ):
        assert breaks("f", old, new)


def test_functions_and_classes_take_the_released_arguments(now):
    calls = RELEASED["calls"].items()
    assert {b for name, old in calls for b in breaks(name, old, now["calls"].get(name))} == UPGRADED


def test_objects_have_the_released_methods_and_attributes(now):
    found = []
    for kind, members in RELEASED["members"].items():
        present = now["members"][kind]
        found += [f"{kind}.{name} is gone" for name in members if name not in present]
        for name, old in members.items():
            found += breaks(f"{kind}.{name}", old, present.get(name)) if old is not None else []
    assert not found


def test_errors_and_status_codes_keep_their_meaning(now):
    assert RELEASED["statuses"].items() <= now["statuses"].items()
    assert all(set(bases) <= set(now["errors"][name]) for name, bases in RELEASED["errors"].items())


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_commands_take_the_released_flags(now, command):
    flags = now["flags"][command]
    for flag, choices in RELEASED["flags"][command].items():
        assert set(choices) <= set(flags[flag]), flag


@pytest.mark.parametrize(
    ("flag", "choices"),
    [
        ("--method", "parallel-mh random-walk independence prefetching nuts smc mode ml"),
        ("--filter", "kalman extended unscented central-difference smolyak-kalman smolyak-sum"),
        ("--filter", "bootstrap auxiliary mean-shifted smolyak-particle twisted"),
    ],
)
def test_estimate_takes_the_released_methods(flag, choices, capsys):
    for choice in choices.split():
        assert main(["estimate", "missing.mod", flag, choice]) == 2
        assert "missing.mod" in capsys.readouterr().err
