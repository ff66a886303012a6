"""Shows the docstrings in the API reference as they read in `help`."""

import contextlib
import pkgutil
import re

import griffe

import jaxdsge as jd

# Such as x**2 or E[g] in a sentence, which Markdown could take for emphasis or a link.
MARKUP = re.compile(r"`[^`]*`|^ {4}\S.*= .*$|([*\[])", re.MULTILINE)
# In "a, b: text", the parser would take what follows a space for a type.
NAMES = re.compile(r"^ {4}\w+(, \w+)+:", re.MULTILINE)
CONSTRUCTED = set(jd.__all__) - {"Fit", "LiveRun", "Model", "Posterior", "Solution"}


class PlainDocstrings(griffe.Extension):
    def on_package(self, *, pkg, **_):
        codes = (f"| `{code.name}` | {code.value} | {code.advice} |" for code in jd.Status)
        table = ["", "", "| Status | Code | Advice |", "|---|---|---|", *codes]
        pkg["status.Status"].docstring.value += "\n".join(table)
        for member in list(walk(pkg)):
            if member.docstring:
                text = MARKUP.sub(escaped, member.docstring.value)
                member.docstring.value = NAMES.sub(lambda x: x[0].replace(", ", ",\xa0"), text)
            if member.is_attribute:
                member.annotation = None
            elif member.name == "__init__" and member.parent.name not in CONSTRUCTED:
                member.parent.del_member("__init__")
            elif member.is_function:
                simplify(member)


def simplify(function) -> None:
    """The names of internal types and constants would tell a user nothing."""
    function.returns = None
    for parameter in function.parameters:
        parameter.annotation = None
        if re.fullmatch(r"(\w+\.)?[A-Z_]+", name := str(parameter.default)):
            with contextlib.suppress(AttributeError):  # It is inherited, or a class's.
                parameter.default = repr(pkgutil.resolve_name(f"{function.module.path}:{name}"))


def escaped(found: re.Match) -> str:
    return f"\\{found[1]}" if found[1] else found[0]


def walk(parent):
    for member in parent.members.values():
        if not member.is_alias:
            yield member
            yield from walk(member)
