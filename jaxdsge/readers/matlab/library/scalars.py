"""Functions that act on each entry: elementary ones, and those of probability distributions."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxdsge.readers.matlab import operators, values
from jaxdsge.readers.matlab.operators import elementwise
from jaxdsge.readers.matlab.values import Unknown, Value, as_value

_SAME_NAME = """exp expm1 log log2 log10 log1p sqrt cbrt abs sign sin cos tan sinh cosh tanh
    floor ceil real imag isnan isinf isfinite hypot power erf erfc erfinv gamma gammaln betaln"""
_RENAMED = {
    "ln": "log", "reallog": "log", "realsqrt": "sqrt", "realpow": "power", "fix": "trunc",
    "rem": "fmod", "psi": "digamma", "atan2": "arctan2", "plus": "add", "minus": "subtract",
    "times": "multiply", "rdivide": "divide", "and": "logical_and", "or": "logical_or",
    "not": "logical_not", "xor": "logical_xor", "lgamma": "gammaln", "conj": "conjugate",
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}  # fmt: skip
_TWO_ARGUMENTS = """hypot power betaln realpow rem atan2 plus minus times rdivide and or xor"""


class _Number:
    """A value under Python's operators, so that formulas can be written as formulas."""

    def __init__(self, value: Any):
        self.value: Value = value.value if isinstance(value, _Number) else as_value(value)

    def apply(self, operation: str, *others: Any) -> "_Number":
        return _Number(elementwise(operation, self.value, *(_Number(o).value for o in others)))

    def __add__(self, other: Any) -> "_Number":
        return self.apply("add", other)

    def __sub__(self, other: Any) -> "_Number":
        return self.apply("subtract", other)

    def __mul__(self, other: Any) -> "_Number":
        return self.apply("multiply", other)

    def __truediv__(self, other: Any) -> "_Number":
        return self.apply("divide", other)

    def unless(self, condition: "_Number", other: Any) -> "_Number":
        """This value, replaced by `other` where the condition holds."""
        return _Number(operators.where(condition.value, _Number(other).value, self.value))


def _formula(function: Callable[..., _Number]) -> Callable[..., Value]:
    return lambda *arguments: function(*map(_Number, arguments)).value


_ZERO, _ONE = _Number(0.0), _Number(1.0)


def _nan_unless_positive(result: _Number, sd: _Number) -> _Number:
    return result.unless(sd.apply("less_equal", 0), math.nan)


def _normcdf(x: _Number, mean: _Number = _ZERO, sd: _Number = _ONE) -> _Number:
    return _nan_unless_positive(((x - mean) / sd).apply("ndtr"), sd)


def _normpdf(x: _Number, mean: _Number = _ZERO, sd: _Number = _ONE) -> _Number:
    z = (x - mean) / sd
    return _nan_unless_positive((z * z / -2).apply("exp") / sd / math.sqrt(math.tau), sd)


def _norminv(p: _Number, mean: _Number = _ZERO, sd: _Number = _ONE) -> _Number:
    return _nan_unless_positive(p.apply("ndtri") * sd + mean, sd)


def _on_positive(x: _Number, function: Callable[[_Number], _Number]) -> _Number:
    """`function(x)` where x is positive, and 0 elsewhere."""
    outside = x.apply("less_equal", 0)
    return function(x.unless(outside, 1.0)).unless(outside, 0.0)


def _logncdf(x: _Number, mean: _Number = _ZERO, sd: _Number = _ONE) -> _Number:
    return _on_positive(x, lambda x: _normcdf(x.apply("log"), mean, sd))


def _lognpdf(x: _Number, mean: _Number = _ZERO, sd: _Number = _ONE) -> _Number:
    return _on_positive(x, lambda x: _normpdf(x.apply("log"), mean, sd) / x)


def _with_upper(cdf: Callable[..., _Number]) -> Callable[..., Value]:
    """A distribution function that also takes MATLAB's last argument 'upper'."""

    def function(*arguments: Value) -> Value:
        if not isinstance(arguments[-1], str):
            return _formula(cdf)(*arguments)
        if arguments[-1] != "upper":
            raise Unknown(f"the option '{arguments[-1]}' is not supported")
        return (_ONE - _formula(cdf)(*arguments[:-1])).value

    return function


def _round(x: _Number, digits: _Number = _ZERO) -> _Number:
    """Halves go away from zero."""
    scale = _Number(10.0).apply("power", digits)
    return ((x * scale).apply("abs") + 0.5).apply("floor") * x.apply("sign") / scale


def _mod(x: _Number, y: _Number) -> _Number:
    quotient = x / y
    gap = (quotient - _round(quotient)).apply("abs")
    # A fractional divisor goes into its multiples, up to rounding: mod(0.3, 0.1) is 0.
    multiple = gap.apply("less", quotient.apply("abs") * 2.0**-52)
    multiple = multiple.apply("logical_and", y.apply("not_equal", _round(y)))
    remainder = x - quotient.apply("floor") * y
    return remainder.unless(multiple, 0.0).unless(y.apply("equal", 0), x)


def _isreal(value: Value) -> Value:
    if not isinstance(value, np.ndarray):
        return isinstance(value, str)
    if values.graph_of(value) is None:
        return values.numbers(value).dtype.kind != "c"
    # A term is NaN where MATLAB's number would be complex.
    return operators.truth(elementwise("logical_not", elementwise("isnan", value)))


def _elementary(name: str, *arguments: Value) -> Value:
    if len(arguments) != (count := 1 + (name in _TWO_ARGUMENTS.split())):
        raise Unknown(f"'{name}' takes {count} argument(s), not {len(arguments)}")
    return elementwise(_RENAMED.get(name, name), *arguments)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_elementary, name) for name in (*_SAME_NAME.split(), *_RENAMED)},
    "normcdf": _with_upper(_normcdf),
    "normpdf": _formula(_normpdf),
    "norminv": _formula(_norminv),
    "logncdf": _with_upper(_logncdf),
    "lognpdf": _formula(_lognpdf),
    "logninv": _formula(lambda *arguments: _norminv(*arguments).apply("exp")),
    "gamcdf": _formula(lambda x, a, b=_ONE: _on_positive(x, lambda x: a.apply("gammainc", x / b))),
    "gammainc": lambda x, a: elementwise("gammainc", a, x),
    "erfcinv": _formula(lambda x: (x / 2).apply("ndtri") / -math.sqrt(2)),
    "beta": _formula(lambda a, b: a.apply("betaln", b).apply("exp")),
    "factorial": _formula(lambda n: _round((n + 1).apply("gamma"))),
    "nthroot": _formula(
        lambda x, n: (x.apply("abs").apply("power", _ONE / n) * x.apply("sign")).unless(
            x.apply("less", 0).apply("logical_and", _mod(n, _Number(2)).apply("not_equal", 1)),
            math.nan,
        )
    ),
    "round": _formula(_round),
    "mod": _formula(_mod),
    "isreal": _isreal,
    "double": values.numbers,
    "full": values.matrix,
    "logical": _formula(lambda x: x.apply("not_equal", 0)),
    "pi": lambda: math.pi,
    "eps": lambda x=None: 2.0**-52 if x is None else np.spacing(np.abs(values.concrete(x))),
    "realmax": lambda: np.finfo(float).max,
    "realmin": lambda: np.finfo(float).tiny,
}
