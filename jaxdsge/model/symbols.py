"""The SymPy symbols in a model's equations, and the names of its special parameters.

The decorated names are not valid in any model file, so they cannot collide with a user's.
"""

import sympy


def current(name: str) -> sympy.Symbol:
    """A parameter, a shock, or a variable today."""
    return sympy.Symbol(name, real=True)


def lead(name: str) -> sympy.Symbol:
    return current(f"{name}(+1)")


def steady(name: str) -> sympy.Symbol:
    return current(f"steady_state({name})")


def innovation(shock: str) -> sympy.Symbol:
    """Next period's draw of a shock whose value today is a state."""
    return current(f"innovation({shock})")


def corr_name(first: str, second: str) -> str:
    return f"corr {first}, {second}"


def stderr_name(shock: str) -> str:
    return f"stderr {shock}"


def initial_name(state: str) -> str:
    """The parameter that gives a state's value at the start of the sample."""
    return f"initial {state}"
