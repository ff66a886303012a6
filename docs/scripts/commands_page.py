"""Write docs/commands.md from the table in `jaxdsge/readers/dynare/manual.py`."""

from collections.abc import Iterable
from pathlib import Path

from jaxdsge.readers.dynare import manual

PAGE = Path(__file__).parents[1] / "commands.md"
HEAD = """\
# Dynare's commands and options

<!-- Made by docs/scripts/commands_page.py. Edit the table that it reads. -->

Each command, block and option of Dynare 5 to 7 is followed, harmless or refused. A harmless one
only prints, plots, saves, or tunes an algorithm, so no number here depends on it. **What is not on
this page is refused.** A refused option is accepted if it is set to 0.
[Coming from Dynare](from-dynare.md#commands) says what a refusal does, and which values of a
followed option are refused.
"""
# These pairs have many options in common, which stand once, in a row for both statements.
PAIRS = [("estimation", "method_of_moments"), ("perfect_foresight_solver", "simul")]


def code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in sorted(names, key=str.lower))


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def grouped(status: str, *fields: str) -> dict[tuple, list[str]]:
    """The statements that have this status, by their values of these fields."""
    groups: dict[tuple, list[str]] = {}
    for name, entry in manual.TABLE.items():
        if entry.status == status:
            groups.setdefault(tuple(getattr(entry, f) for f in fields), []).append(name)
    return groups


def followed_rows() -> Iterable[list[str]]:
    """The followed statements' options by kind. A pair has a shared row, and then one for each."""
    groups = grouped(manual.FOLLOWED, "followed", "harmless", "refused")
    options = {name: sets for sets, names in groups.items() for name in names}
    paired = {name for pair in PAIRS for name in pair}
    for sets, names in groups.items():
        if others := set(names) - paired:
            yield [code(others), *map(code, sets)]
    for first, second in PAIRS:
        shared = [one & other for one, other in zip(options[first], options[second], strict=True)]
        yield [code([first, second]), *map(code, shared)]
        for name in (first, second):
            rest = [own - common for own, common in zip(options[name], shared, strict=True)]
            if any(rest):
                yield [f"`{name}` also", *map(code, rest)]


def page() -> str:
    kinds = ["Followed options", "Harmless options", "Refused options"]
    harmless, refused = (
        grouped(manual.HARMLESS, "harmless"),
        grouped(manual.REFUSED, "subject", "reach"),
    )
    others = {"Fields of `options_`, beyond the options' names": manual.FIELDS}
    others["`--+ options: ... +--` in the first line"] = manual.FIRST_LINE
    sections = {
        "Followed": table(["Statement", *kinds], followed_rows()),
        "Harmless": table(
            ["Statement", "Options"],
            ([code(names), code(*sets)] for sets, names in harmless.items()),
        ),
        "Refused": table(
            ["Statement, with all its options", "Subject", "Also refused"],
            ([code(names), *why] for why, names in refused.items()),
        ),
        "Other settings": table(
            ["Place", "Followed", "Harmless", "Refused"],
            ([p, *map(code, (e.followed, e.harmless, e.refused))] for p, e in others.items()),
        ),
    }
    return HEAD + "".join(f"\n## {heading}\n\n{text}" for heading, text in sections.items())


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
