"""Rearrange one equation for one variable, where that has exactly one answer."""

import sympy


def explicit(condition: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr | None:
    """The formula for the variable, if the condition is linear in it with a numeric coefficient."""
    found = _linear_root(condition, variable)
    if found is not None:
        return found[0]
    # min(x - a, x - b) = 0 says that x = max(a, b).
    kink = condition.as_coeff_Mul()[1]
    if not isinstance(kink, sympy.Min | sympy.Max):
        return None
    roots = [root for part in kink.args if (root := _linear_root(part, variable))]
    if len(roots) < len(kink.args) or len({rising for _, rising in roots}) > 1:
        return None
    largest = isinstance(kink, sympy.Min) == roots[0][1]
    return (sympy.Max if largest else sympy.Min)(*(root for root, _ in roots))


def isolated(
    condition: sympy.Expr, variable: sympy.Symbol, positive: frozenset[sympy.Expr]
) -> sympy.Expr | None:
    """The variable, by undoing sums, products, logs, exponentials and powers of positive terms."""
    found = explicit(condition, variable)
    if found is not None or condition.count(variable) != 1:
        return found
    side, other = condition, sympy.Integer(0)
    while side != variable:
        inner = next(part for part in side.args if part.has(variable))
        rest = [part for part in side.args if part is not inner]
        if side.is_Add:
            other -= sympy.Add(*rest)
        elif side.is_Mul:
            other /= sympy.Mul(*rest)
        elif isinstance(side, sympy.log):
            other = sympy.exp(other)
        elif other == 0:
            return None
        elif isinstance(side, sympy.exp):
            other = sympy.log(other)
        elif side.is_Pow and inner is side.base and (side.exp == -1 or inner in positive):
            other **= 1 / side.exp
        else:
            return None
        side = inner
    return other


def limits(
    condition: sympy.Expr, policies: set[sympy.Symbol], unknown: set[sympy.Symbol]
) -> list[tuple[sympy.Symbol, sympy.Expr, bool]]:
    """The limits that `min(x - a, ...) = 0` or a max implies: (policy, limit, is it a floor).

    A limit's formula contains none of the `unknown` symbols, which include the policies.
    """
    kink = condition.as_coeff_Mul()[1]
    if not isinstance(kink, sympy.Min | sympy.Max):
        return []
    found = []
    for part in kink.args:
        held = part.free_symbols & unknown
        if len(held) == 1 and held <= policies and (root := _linear_root(part, *held)):
            found.append((held.pop(), root[0], isinstance(kink, sympy.Min) == root[1]))
    # In max(x - b, min(x - a, ...)), the inner limit holds too.
    sides = {(policy, floor) for policy, _, floor in found}
    inner = [limit for part in kink.args for limit in limits(part, policies, unknown)]
    return found + [limit for limit in inner if (limit[0], not limit[2]) in sides]


def _linear_root(condition: sympy.Expr, variable: sympy.Symbol) -> tuple[sympy.Expr, bool] | None:
    """The root, and whether the condition rises with the variable."""
    rest, term = condition.as_independent(variable, as_Add=True)
    slope, factor = term.as_coeff_Mul()
    return (-rest / slope, bool(slope > 0)) if factor == variable else None
