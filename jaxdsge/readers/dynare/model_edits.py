"""Declarations inside equations, and the statements model_remove and model_replace."""

import re
from collections.abc import Iterable

from lark import Token, Tree

from jaxdsge.readers.dynare.statements import Piece, Statement

Equations = list[tuple[Piece, Tree]]

# As in alpha|p. The first two alternatives pass over the texts of tags.
_MARKED = re.compile(r"""'[^']*'|"[^"]*"|\b([A-Za-z_]\w*)(\s*)\|([exp])\b""")
_KINDS = {"e": "endogenous", "x": "exogenous", "p": "parameter"}


def tags_of(tree: Tree) -> dict[str, str]:
    """An equation's tags, by their names in lower case."""
    return {str(t.children[0]).lower(): str(t.children[-1])[1:-1] for t in tree.find_data("tag")}


def without_marks(piece: Piece) -> tuple[Piece, list[tuple[str, str]]]:
    """An equation without its |e, |x and |p; and the kind and the name that each declares."""
    marks = [(_KINDS[found[3]], found[1]) for found in _MARKED.finditer(piece.text) if found[1]]
    text = _MARKED.sub(lambda found: found[1] + found[2] if found[1] else found[0], piece.text)
    return Piece(text, piece.lines), marks


def split_off(statement: Statement, equations: Equations) -> tuple[Equations, Equations]:
    """The equations that model_remove or model_replace leaves, and those that it names."""
    where, named = statement.whole, set[int]()
    for selector in where.after(len(statement.keyword)).tree("selectors").children:
        wanted = {"name": selector[1:-1]} if isinstance(selector, Token) else tags_of(selector)
        found = {i for i, (_, t) in enumerate(equations) if wanted.items() <= tags_of(t).items()}
        if not found:
            tags = ", ".join(f"{key}='{value}'" for key, value in wanted.items())
            raise where.error(f"{statement.keyword}: no equation before it has the tag {tags}.")
        named |= found
    kept = [equation for i, equation in enumerate(equations) if i not in named]
    return kept, [equations[i] for i in sorted(named)]


def variable_of(piece: Piece, tree: Tree, variables: list[str]) -> str:
    """The variable that model_remove takes out along with this equation."""
    left = next(side for side in tree.children if isinstance(side, Tree) and side.data != "tags")
    tagged = tags_of(tree).get("endogenous")
    names = {tagged} if tagged else mentioned([left]) & set(variables)
    if len(names) != 1:
        raise piece.error(
            "model_remove needs an endogenous tag on this equation, or one variable on its left."
        )
    return names.pop()


def mentioned(trees: Iterable[Tree]) -> set[str]:
    """All names that occur in these equations or formulas."""
    nodes = (node for tree in trees for node in tree.iter_subtrees())
    return {str(node.children[0]) for node in nodes if node.data in ("name", "call")}
