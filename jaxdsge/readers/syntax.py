"""Parse a file by its grammar, and turn the arithmetic in it into SymPy expressions."""

import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources

import lark
import sympy
from lark import Token, Tree

from jaxdsge.errors import ModelError, suggestion

# Name: the function and its number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., sympy.Expr], int]] = {
    "exp": (sympy.exp, 1),
    "log": (sympy.log, 1),
    "ln": (sympy.log, 1),
    "log10": (lambda x: sympy.log(x) / math.log(10), 1),
    "sqrt": (sympy.sqrt, 1),
    "abs": (sympy.Abs, 1),
    "sin": (sympy.sin, 1),
    "cos": (sympy.cos, 1),
    "tan": (sympy.tan, 1),
    "asin": (sympy.asin, 1),
    "acos": (sympy.acos, 1),
    "atan": (sympy.atan, 1),
    "sinh": (sympy.sinh, 1),
    "cosh": (sympy.cosh, 1),
    "tanh": (sympy.tanh, 1),
    "asinh": (sympy.asinh, 1),
    "acosh": (sympy.acosh, 1),
    "atanh": (sympy.atanh, 1),
    "erf": (sympy.erf, 1),
}
_NOT_REAL = (sympy.I, sympy.zoo, sympy.nan, sympy.oo, -sympy.oo)


def error_at(line: int | None, message: str) -> ModelError:
    return ModelError(f"line {line}: {message}")


@dataclass(frozen=True)
class Statement:
    kind: str
    parts: list
    line: int
    text: str

    @classmethod
    def of(cls, tree: Tree, source: str) -> "Statement":
        written = source[tree.meta.start_pos : tree.meta.end_pos]
        text = " ".join(re.sub(r"//[^\n]*|/\*.*?\*/", " ", written, flags=re.DOTALL).split())
        return cls(str(tree.data), tree.children, tree.meta.line, text.rstrip("; "))

    def error(self, message: str) -> ModelError:
        return error_at(self.line, message)


@functools.cache
def _parser(grammar: str, start: str) -> lark.Lark:
    folder = resources.files(__package__)
    text = "".join(
        folder.joinpath(name).read_text("utf-8") for name in ("arithmetic.lark", grammar)
    )
    return lark.Lark(text, parser="lalr", start=start, propagate_positions=True)


def parse_tree(grammar: str, source: str, start: str = "start", lines: Sequence[int] = ()) -> Tree:
    """`lines` says where each line of `source` stands in its file, if it is only a part."""
    lines = lines or range(1, source.count("\n") + 2)
    try:
        tree = _parser(grammar, start).parse(source)
    except lark.UnexpectedCharacters as problem:
        line, column, what = problem.line, problem.column, f"the character {problem.char!r}"
        advice = ""
    except lark.UnexpectedToken as problem:
        line, column = problem.line, problem.column
        what = "the end of the text" if problem.token.type == "$END" else f"'{problem.token}'"
        advice = _advice(problem)
    else:
        for node in tree.iter_subtrees():
            node.meta.line = lines[0 if node.meta.empty else node.meta.line - 1]
            for token in node.children:
                if isinstance(token, Token):
                    token.line = lines[(token.line or 1) - 1]
        return tree
    shown = source.split("\n")[line - 1].replace("\t", " ")
    raise error_at(
        lines[line - 1], f"syntax error at {what}.{advice}\n    {shown}\n    {' ' * (column - 1)}^"
    )


def _advice(problem: lark.UnexpectedToken) -> str:
    acceptable = problem.accepts or problem.expected
    if "SEMICOLON" in acceptable:
        if problem.token == ")":
            return " This parenthesis was never opened."
        before = problem.token_history[-1] if problem.token_history else None
        where = (
            f" on line {before.line}" if before and before.line != problem.line else " before it"
        )
        return f" Is a semicolon or an operator missing{where}?"
    if "RPAR" in acceptable:
        return " Is a closing parenthesis or an operator missing?"
    return " Is a semicolon or an operator missing before it?" if "$END" in acceptable else ""


def names_in(tree: Tree) -> list[Token]:
    """The variables and parameters that an expression mentions, in order."""
    named = (node for node in tree.iter_subtrees_topdown() if node.data == "name")
    return [token for node in named for token in node.children if isinstance(token, Token)]


def to_sympy(
    tree: Tree,
    resolve: Callable[[Token], sympy.Expr],
    functions: Mapping[str, tuple[Callable[..., sympy.Expr], int]] = FUNCTIONS,
    special: Callable[[Tree, Callable[[Tree], sympy.Expr]], sympy.Expr | None] | None = None,
) -> sympy.Expr:
    """`resolve` says what each name stands for. `special` gets the first try at each node."""

    def build(node: Tree) -> sympy.Expr:
        if special and (found := special(node, build)) is not None:
            return found
        parts: list = node.children
        match node.data:
            case "number":
                return _number(parts[0])
            case "name":
                return resolve(parts[0])
            case "signed":
                return build(parts[1]) if parts[0].type == "PLUS" else -build(parts[1])
            case "sum" | "product":
                rest = zip(parts[1::2], map(build, parts[2::2]), strict=True)
                operands = [build(parts[0]), *(_operand(sign, value) for sign, value in rest)]
                return sympy.Add(*operands) if node.data == "sum" else sympy.Mul(*operands)
            case "power":
                if len(parts) > 2:
                    raise error_at(node.meta.line, "write a^b^c as (a^b)^c or as a^(b^c).")
                return _power(build(parts[0]), build(parts[1]))
        name, arguments = parts[0], parts[1:]
        if name.lower() not in functions:
            hint = suggestion(name, functions)
            raise error_at(name.line, f"'{name}' is not a function.{hint}")
        function, count = functions[name.lower()]
        if len(arguments) != count:
            raise error_at(name.line, f"'{name}' takes {count} argument(s), not {len(arguments)}.")
        return function(*map(build, arguments))

    expression = build(tree)
    if expression.has(*_NOT_REAL):
        raise error_at(tree.meta.line, "this divides by zero, or is not a finite real number.")
    return expression


def _operand(operator: Token, value: sympy.Expr) -> sympy.Expr:
    if operator.type == "OVER":
        return _power(value, sympy.Integer(-1))
    return -value if operator.type == "MINUS" else value


def _number(token: Token) -> sympy.Expr:
    value = float(token.lower().replace("d", "e"))
    # Whole numbers stay exact, so that x^2.0 is a square and 1.0 - 1 is zero.
    return sympy.Integer(int(value)) if value.is_integer() and value < 2**53 else sympy.Float(value)


def _power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if base.is_Number and exponent.is_Number and exponent != -1:
        try:  # In floating point: exact arithmetic on 9^(9^9) would never end.
            return sympy.Float(math.pow(float(base), float(exponent)))
        except (OverflowError, ValueError):
            return sympy.nan
    if exponent.is_Integer and abs(exponent) > 64:
        exponent = sympy.Float(exponent)
    return base**exponent
