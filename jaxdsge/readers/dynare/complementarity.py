"""The bounds that go with an equation, in an mcp tag or after the perpendicular sign."""

from typing import Any

from lark import Tree

from jaxdsge.errors import ModelError, suggestion
from jaxdsge.readers.dynare.statements import Piece


def bounds_of(piece: Piece, equation: Tree, variables: list[str]) -> list[tuple[str, Tree, bool]]:
    """From 'x > a', 'a < x' or 'a < x < b': the variable, each bound, and whether it is a floor."""
    tags = [(str(t.children[0]).lower(), str(t.children[-1])) for t in equation.find_data("tag")]
    malformed = piece.error("an mcp tag or \u27c2 must look like 'r > 0' or 'a < x < b'.")
    try:
        given = [piece.part(text[1:-1]).tree() for key, text in tags if key == "mcp"]
    except ModelError:
        raise malformed from None
    given += equation.find_data("complementarity")
    if not given:
        return []
    if len(given) > 1 or "static" in dict(tags):
        raise piece.error("an equation can have one mcp tag or \u27c2, and a static equation none.")
    sides: list[Any] = list(given[0].children)
    signs = set()
    while sides[0].data == "comparison":
        left, sign, right = sides[0].children
        sides[:1] = left, right
        signs.add(sign[0])
    if len(sides) not in (2, 3) or signs not in ({"<"}, {">"}):
        raise malformed
    names = [str(side.children[0]) if side.data == "name" else "" for side in sides]
    place = 0 if len(sides) == 2 and names[0] in variables else 1
    if names[place] not in variables:
        name = names[len(sides) - 2] or names[place]
        hint = suggestion(name, variables)
        raise piece.error(f"the mcp tag or \u27c2 limits '{name}', which is no variable.{hint}")
    return [
        (names[place], side, (i > place) == (">" in signs))
        for i, side in enumerate(sides)
        if i != place
    ]
