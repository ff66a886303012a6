"""Roots of small systems from a rough guess, by one code for NumPy and for traced JAX arrays.

Only values of the function are used. Derivatives of a root come from `implicit.implicit_root`.
No library serves both: SciPy's solvers cannot be traced, and optimistix's would compile a search
that NumPy finishes at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Function = Callable[[Any], Any]
_MOST_STEPS = 150
# Each attempt's first radius, whether it is relative to each unknown, and a factor on the guess.
_ATTEMPTS = np.array([(1, 0, 1), (0.3, 1, 1), (0.05, 0, 1), (0.3, 1, 0.3), (0.3, 1, 3)])


class Arrays(NamedTuple):
    """An array library, with its `while_loop` and its way to apply a function to each row."""

    xp: Any
    while_loop: Callable[[Callable, Callable, Any], Any]
    map_rows: Callable[[Function, Any], Any]


def _while_loop(unfinished: Callable, advance: Callable, state: Any) -> Any:
    while unfinished(state):
        state = advance(state)
    return state


NUMPY = Arrays(np, _while_loop, lambda function, rows: np.array([function(row) for row in rows]))


def dogleg(residual: Function, guess: Any, arrays: Arrays) -> Any:
    """A root of `residual`, from (n,) to (m,), or NaN: Powell's trust-region method.

    Each step follows the path from the Cauchy point to the Newton point as far as the region
    allows (Nocedal and Wright, Numerical Optimization, section 11.2). A point at which the
    residual is undefined shrinks the region. If that fails, regions of other shapes are tried.
    """
    xp, count = arrays.xp, len(residual(guess))

    def attempt(state: tuple) -> tuple:
        radius, relative, factor = xp.asarray(_ATTEMPTS)[state[1]]
        units = xp.where((relative == 1) & (guess != 0), xp.abs(guess), 1.0)
        scaled = _descend(
            lambda x: residual(x * units), factor * guess / units, radius, count, arrays
        )
        return scaled * units, state[1] + 1

    def unsolved(state: tuple) -> Any:
        return xp.isnan(state[0]).any() & (state[1] < len(_ATTEMPTS))

    return arrays.while_loop(unsolved, attempt, (guess * np.nan, 0))[0]


def _descend(residual: Function, guess: Any, radius: Any, equations: int, arrays: Arrays) -> Any:
    """One trust-region search from this guess and first radius. It gives a root, or NaN."""
    xp = arrays.xp
    norm = xp.linalg.norm

    def linearised(x: Any) -> tuple[Any, Any]:
        steps = 1.5e-8 * xp.where(x < 0, -1, 1) * xp.maximum(xp.abs(x), 1e-2)
        values = arrays.map_rows(residual, xp.concatenate([x[None], x + xp.diag(steps)]))
        return values[0], (values[1:] - values[0]).T / steps

    def newton_step(value: Any, jacobian: Any) -> Any:
        jacobian = xp.where(xp.isfinite(jacobian), jacobian, 0.0)
        return -value / jacobian[0] if jacobian.size == 1 else -xp.linalg.pinv(jacobian) @ value

    def unfinished(state: tuple) -> Any:
        x, value, _, newton, radius, count = state
        moving = xp.fmin(norm(newton), radius) > 1e-15 * norm(x)
        return (count == 0) | (moving & (norm(value) > 0) & (count < _MOST_STEPS))

    def advance(state: tuple) -> tuple:
        x, value, jacobian, newton, radius, count = state
        # The first pass only evaluates the guess, so that the residual is traced once.
        first = count == 0
        step = xp.where(first, 0.0, _dogleg_step(value, jacobian, newton, radius, xp))
        new_value, new_jacobian = linearised(x + step)
        gain = norm(value) ** 2 - norm(new_value) ** 2
        predicted = norm(value) ** 2 - norm(value + jacobian @ step) ** 2
        better = (gain > 0) & xp.isfinite(new_jacobian).all()
        resized = xp.where(gain > 0.75 * predicted, xp.maximum(radius, 2 * norm(step)), radius)
        resized = xp.where(better & (gain > 0.1 * predicted), resized, norm(step) / 4)
        new = x + step, new_value, new_jacobian, newton_step(new_value, new_jacobian)
        kept = (xp.where(first | better, a, b) for a, b in zip(new, state[:4], strict=True))
        return *kept, xp.where(first, radius, resized), count + 1

    value = xp.zeros(equations)
    start = guess, value, xp.outer(value, guess), guess, radius, 0
    x, value, jacobian, newton, _, _ = arrays.while_loop(unfinished, advance, start)
    # At a least-squares minimum that is no root, the step is small too, but explains nothing.
    explained = norm(value + jacobian @ newton) <= 1e-3 * norm(value)
    found = (norm(value) <= 1e-10) | (explained & (norm(newton) <= 1e-9 * norm(x)))
    return xp.where(found, x, np.nan)


def _dogleg_step(value: Any, jacobian: Any, newton: Any, radius: Any, xp: Any) -> Any:
    """The point at which the dogleg path leaves the region, or its end if that lies inside."""
    gradient = jacobian.T @ value
    length = xp.linalg.norm(gradient)
    reach = xp.minimum(length**3 / xp.sum((jacobian @ gradient) ** 2), radius)
    cauchy = -reach * gradient / length
    leg = newton - cauchy
    a, b, c = leg @ leg, leg @ cauchy, xp.minimum(cauchy @ cauchy - radius**2, 0.0)
    share = xp.where(reach < radius, (xp.sqrt(b**2 - a * c) - b) / a, 0.0)
    return xp.where(xp.linalg.norm(newton) <= radius, newton, cauchy + share * leg)


def bracketed(residual: Function, start: Any, arrays: Arrays) -> Any:
    """A root (1,) of a function of one unknown, or NaN.

    `start` holds the two ends of an interval, or one point, around which an interval is widened
    until the sign changes. The interval is then halved. A pole is not taken for a root.
    """
    xp = arrays.xp

    def at(points: Any) -> Any:
        return arrays.map_rows(residual, points[:, None])[:, 0]

    ends = xp.stack([start[0], start[-1]])
    values = at(ends)
    if len(start) == 1:
        centre, middle = start[0], values[0]

        def widen(state: tuple) -> tuple:
            width = state[0] * 2**0.5
            points = centre + width * xp.array([-1.0, 1.0])
            return width, points, at(points), state[3] + 1

        def same_sign(state: tuple) -> Any:
            return ~(state[2] * middle <= 0).any() & xp.isfinite(middle) & (state[3] < 150)

        first = xp.where(centre == 0, 1.0, xp.abs(centre)) / 50
        _, points, found, _ = arrays.while_loop(same_sign, widen, (first, ends, values, 0))
        side = xp.argmax(found * middle <= 0)
        ends, values = xp.stack([centre, points[side]]), xp.stack([middle, found[side]])
    changes_sign, size = values[0] * values[1] <= 0, xp.abs(values).max()

    def wide(state: tuple) -> Any:
        (low, high), values, count = state
        apart = xp.abs(high - low) > 3e-16 * xp.abs(high)
        return changes_sign & apart & (values != 0).all() & (count < 120)

    def halve(state: tuple) -> tuple:
        ends, values, count = state
        value = residual(ends.mean()[None])[0]
        replaced = xp.arange(2) == (xp.sign(value) != xp.sign(values[0]))
        return xp.where(replaced, ends.mean(), ends), xp.where(replaced, value, values), count + 1

    ends, values, _ = arrays.while_loop(wide, halve, (ends, values, 0))
    best = xp.argmin(xp.abs(values))
    found = changes_sign & (xp.abs(values[best]) <= 1e-6 * size)
    return xp.where(found, ends[best], np.nan)[None]
