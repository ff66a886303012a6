"""A file's equations in LaTeX, as the user wrote them: same order, same abbreviations.

SymPy would reorder the terms, so this works from the parse trees.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from lark import Token, Tree

from jaxdsge.model.written import Written
from jaxdsge.readers.syntax import parse_tree
from jaxdsge.report import tex
from jaxdsge.report.page import Formula

# Precedence, from the loosest to the tightest. It decides where brackets are needed.
_LOGIC, _SUM, _PRODUCT, _FRACTION, _POWER, _ATOM = range(6)
_DEEPEST = 100  # levels of a tree that are written out
_RELATIONS = {"==": "=", "!=": r"\neq", "~=": r"\neq", "<=": r"\leq", ">=": r"\geq"}
_RELATIONS |= {"<": "<", ">": ">"}
_BUILT_IN = {"exp", "log", "ln", "sin", "cos", "tan", "sinh", "cosh", "tanh", "max", "min"}
_ENCLOSING = {
    "sqrt": (r"\sqrt{", "}"),
    "cbrt": (r"\sqrt[3]{", "}"),
    "abs": (r"\left|", r"\right|"),
}
_DGE_KINDS = {"Z": "Expectations", "R": "Euler errors"}
_DGE_ORDER = ("Definitions", "Equilibrium conditions", "Expectations", "State transitions")


def _date(shift: int) -> str:
    return f"t{shift:+d}" if shift else "t"


def _bracketed(inner: str) -> str:
    return rf"\left({inner}\right)"


def _shift(node: Tree) -> int | None:
    """The lead or lag that a node such as `-1` stands for, or None if it is no whole number."""
    parts: list[Any] = node.children
    if node.data == "signed" and (size := _shift(parts[1])) is not None:
        return size if parts[0].type == "PLUS" else -size
    return int(parts[0]) if node.data == "number" and parts[0].isdigit() else None


class _Typesetter:
    """Writes a parse tree in LaTeX.

    `name(word, date)` gives the LaTeX of a name at a date such as "t+1", where "" means that no
    date was written. It gives None if the word names a function.
    """

    def __init__(self, name: Callable[[str, str], str | None]):
        self._name, self._depth = name, 0

    def __call__(self, node: Tree, at_least: int = _LOGIC) -> str:
        if self._depth >= _DEEPEST:
            return r"\ldots"
        self._depth += 1
        written, strength = self._node(node)
        self._depth -= 1
        return written if strength >= at_least else _bracketed(written)

    def _node(self, node: Tree) -> tuple[str, int]:
        """The LaTeX of a node, and its precedence."""
        parts: list[Any] = node.children
        match node.data:
            case "number":
                written = tex.number(float(parts[0].lower().replace("d", "e")), 15)
                return written, _PRODUCT if "times" in written else _ATOM
            case "name":
                return self._name(str(parts[0]), "") or "", _ATOM
            case "signed":
                return ("+" if parts[0].type == "PLUS" else "-") + self(parts[1], _PRODUCT), _SUM
            case "sum":
                rest = (
                    f" {'+' if sign.type == 'PLUS' else '-'} {self(term, _PRODUCT)}"
                    for sign, term in zip(parts[1::2], parts[2::2], strict=True)
                )
                return self(parts[0], _SUM) + "".join(rest), _SUM
            case "product":
                return self._product(parts)
            case "power":
                return f"{self(parts[0], _ATOM)}^{{{self(parts[1])}}}", _POWER
            case "comparison":
                sides = self(parts[0], _SUM), _RELATIONS[parts[1]], self(parts[2], _SUM)
                return _bracketed(" ".join(sides)), _ATOM
            case "conjunction" | "expression":
                word = r" \land " if node.data == "conjunction" else r" \lor "
                return word.join(self(part, _SUM) for part in parts[::2]), _LOGIC
            case "negation":
                return rf"\lnot {self(parts[1], _ATOM)}", _SUM
            case "distributed_lag":
                return rf"\mathrm{{adl}}{_bracketed(self(parts[1]))}", _POWER
            case "expectation":
                return (
                    rf"\mathrm{{E}}_{{{self._dated(parts[1])}}}\left[{self(parts[2])}\right]",
                    _POWER,
                )
        return self._call(parts[0], parts[1:])

    def _product(self, parts: list[Any]) -> tuple[str, int]:
        """Each divisor goes under the factor before it."""
        if parts[0].data == "signed":
            sign, first = parts[0].children
            return self._node(Tree("signed", [sign, Tree("product", [first, *parts[1:]])]))
        groups = [[parts[0]]]
        for sign, factor in zip(parts[1::2], parts[2::2], strict=True):
            if sign.type == "TIMES":
                groups.append([factor])
            else:
                groups[-1].append(factor)
        written = ""
        for above, *below in groups:
            if below:
                under = self(below[0]) if len(below) == 1 else self._row(below)
                factor = rf"\frac{{{self(above)}}}{{{under}}}"
            else:
                factor = self(above, _PRODUCT)
            written = _times(written, factor)
        return written, _FRACTION if len(groups) == 1 else _PRODUCT

    def _row(self, factors: list[Tree]) -> str:
        written = ""
        for factor in factors:
            written = _times(written, self(factor, _PRODUCT))
        return written

    def _dated(self, node: Tree) -> str:
        shift = _shift(node)
        return f"t+{self(node, _PRODUCT)}" if shift is None else _date(shift)

    def _call(self, name: Token, arguments: list[Tree]) -> tuple[str, int]:
        if (variable := self._name(str(name), self._dated(arguments[0]))) is not None:
            return variable, _ATOM
        function, inner = name.lower(), ", ".join(map(self, arguments))
        if function in _ENCLOSING:
            return inner.join(_ENCLOSING[function]), _POWER
        if function == "steady_state":
            inner = _Typesetter(lambda n, _: self._name(n, r"\mathrm{ss}"))(arguments[0], _ATOM)
            return inner, _ATOM
        operator = rf"\{function}" if function in _BUILT_IN else tex.spelled(function, "mathrm")
        return operator + _bracketed(inner), _POWER


def _times(left: str, right: str) -> str:
    """A dot keeps two numbers from running together, or looking like a mixed fraction."""
    if not left:
        return right
    numeric = re.match(r"\d", right) or (left[-1].isdigit() and right.startswith(r"\frac"))
    return rf"{left} \cdot {right}" if numeric else rf"{left} \, {right}"


def _mentioned(tree: Tree) -> set[str]:
    parts = (part for node in tree.iter_subtrees() for part in node.children)
    return {str(part) for part in parts if isinstance(part, Token) and part.type == "NAME"}


def mod_equations(
    texts: Sequence[str],
    variables: Sequence[str],
    parameters: Sequence[str],
    labels: Mapping[str, Mapping[str, str]],
) -> Written:
    """Typeset the statements `texts` of a Dynare model block. `variables` include the shocks."""
    trees = [parse_tree("dynare/mod.lark", text, "equation") for text in texts]
    dated, names = set(variables), [*variables, *parameters]
    for tree in trees:
        if tree.data == "local":
            names.append(str(tree.children[0]))
            if dated.intersection(_mentioned(tree)):
                dated.add(names[-1])
    symbols = tex.symbols(
        names, dated, {name: label.get("tex", "") for name, label in labels.items()}
    )

    def name(word: str, date: str) -> str | None:
        return symbols[word].at((date or "t") * (word in dated)) if word in symbols else None

    typeset = _Typesetter(name)
    groups: dict[str, list[Formula]] = {"Definitions": [], "Equations": []}
    for text, tree in zip(texts, trees, strict=True):
        parts: list[Any] = tree.children
        if tree.data == "local":
            written = f"{name(str(parts[0]), '')} := {typeset(parts[1])}"
            groups["Definitions"].append(Formula(written, text))
            continue
        sides = [typeset(part) for part in parts if part.data not in ("tags", "complementarity")]
        tags = [
            str(tag.children[-1])[1:-1] if len(tag.children) > 1 else str(tag.children[0])
            for tag in tree.find_data("tag")
        ]
        if parts[-1].data == "complementarity":
            tags.append(re.split(r"\u27c2|\u22a5|_\|_", text)[-1].strip())
        groups["Equations"].append(Formula(" = ".join([*sides, "0"][:2]), text, "; ".join(tags)))
    return Written(groups, symbols)


def dge_equations(texts: Sequence[str], shocks: Sequence[str]) -> Written:
    """Typeset the statements `texts` of $ModelSpec, by kind. A shock is dated next period."""
    trees: list[Any] = [parse_tree("dge/dge.lark", f"{text};").children[0] for text in texts]
    words = [str(node.children[0]) for tree in trees for node in tree.find_data("name")]
    stem = {w: w[:-2] if w[0].isupper() and w[-2:].lower() == "_f" else w for w in words}
    dated = {word for word in stem.values() if word[0].isupper()}
    symbols = tex.symbols(list(dict.fromkeys(stem.values())), dated, {})

    def name(word: str, date: str) -> str | None:
        if word not in stem or (date.startswith("t") and word[0].islower()):
            return None
        ahead = word != stem[word] or word in shocks
        return symbols[stem[word]].at((date or _date(ahead)) * (stem[word] in dated))

    typeset = _Typesetter(name)
    groups: dict[str, list[Formula]] = {kind: [] for kind in (*_DGE_ORDER, "Measurements")}
    for text, tree in zip(texts, trees, strict=True):
        *left, right = map(typeset, tree.children)
        if tree.data == "condition":
            kind, written = "Equilibrium conditions", f"0 = {right}"
        elif tree.data == "definition":
            kind, written = "Definitions", f"{left[0]} := {right}"
        else:
            word = str(tree.children[0].children[0])
            kind = _DGE_KINDS.get(word[0], "Measurements")
            kind = "State transitions" if word != stem[word] else kind
            right = rf"\mathrm{{E}}_t\left[{right}\right]" if kind == "Expectations" else right
            written = f"{left[0]} = {right}"
        groups.setdefault(kind, []).append(Formula(written, text))
    return Written(groups, symbols)
