"""Shows the docstrings in the API reference as they read in `help`."""

import re

import griffe

import jaxdsge as jd

# Such as y_t, s_(t-1) or x**2 in a sentence, which Markdown could take for emphasis.
MARKUP = re.compile(r"`[^`]*`|^ {4}\S.*= .*$|([*\[])", re.MULTILINE)


class PlainDocstrings(griffe.Extension):
    def on_package(self, *, pkg, **_):
        codes = (f"| `{code.name}` | {code.value} | {code.advice} |" for code in jd.Status)
        table = ["", "", "| Status | Code | Advice |", "|---|---|---|", *codes]
        pkg["status.Status"].docstring.value += "\n".join(table)
        for member in walk(pkg):
            if member.docstring:
                member.docstring.value = MARKUP.sub(escaped, member.docstring.value)
            for parameter in member.parameters if member.is_function else ():
                parameter.annotation = None  # Internal type names would tell a user nothing.
            if member.is_function:
                member.returns = None


def escaped(found: re.Match) -> str:
    return f"\\{found[1]}" if found[1] else found[0]


def walk(parent):
    for member in parent.members.values():
        if not member.is_alias:
            yield member
            yield from walk(member)
