"""State spaces that users write as JAX functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array

from jaxdsge.backend.tracing import is_traced
from jaxdsge.errors import ModelError, require_flag
from jaxdsge.filters.filter import SpaceProperties
from jaxdsge.filters.state_space import Space, StochasticEquation
from jaxdsge.likelihood.state_space.source import Built, Source
from jaxdsge.model.calibration import Calibration
from jaxdsge.model.model import Model
from jaxdsge.model.structure import Equation, Structure
from jaxdsge.numerics.affine import enters_linearly, is_affine
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.linalg import diagonal, matmul
from jaxdsge.numerics.probability.distributions import Distribution, Normal
from jaxdsge.numerics.probability.gaussian import Gaussian
from jaxdsge.status import Status, unless


@dataclass(frozen=True, eq=False)
class StateSpace:
    """s_t = transition(s_(t-1), e_t) and y_t = measurement(s_t) + u_t, for `jd.Likelihood`.

    The functions take and return vectors. A covariance may also be a vector of variances, or one.

    Args:
        transition: `(state, shocks) -> next state`.
        measurement: `state -> observables`; or `(state, errors) -> observables`, see below.
        shock_covariance: Of e.
        noise_covariance: Of u. By default there are no measurement errors. With three axes, it
            is a matrix for each row of the data, and the last one serves in forecasts.
        initial: The mean and covariance of the state before the first row.
        shock_distributions, noise_distributions: One for all, or one for each. Normal by default.
        additive_noise: If False, `measurement` takes the errors as its second argument.
        states, shocks: Names for the results.
        observables: The data's columns, in the order that `measurement` gives. By default, all.
    """

    transition: Callable[[Array, Array], Any]
    measurement: Callable[..., Any]
    _: KW_ONLY
    shock_covariance: Any
    initial: tuple[Any, Any]
    noise_covariance: Any = None
    shock_distributions: Distribution | Sequence[Distribution] | None = None
    noise_distributions: Distribution | Sequence[Distribution] | None = None
    additive_noise: bool = True
    states: Sequence[str] | None = None
    shocks: Sequence[str] | None = None
    observables: Sequence[str] | None = None


Builder = Callable[[dict[str, Any]], StateSpace]


class _Params(dict):
    def __missing__(self, name: str) -> None:
        raise ModelError(f"The state space needs a value for {name!r}: add it to params.")


class UserSource(Source):
    """The source for a user's `StateSpace`, or for a function from parameters to one.

    It is equal only to itself, since functions cannot be compared.
    """

    def __init__(self, given: StateSpace | Builder, params: Mapping[str, Any], columns: list[str]):
        self._builder = (lambda _: given) if isinstance(given, StateSpace) else given
        self._parameters = tuple(params)
        self.decisive_parts = (given, self._parameters)
        example = self._builder(_Params(params))
        if not isinstance(example, StateSpace):
            raise ModelError(f"The function must return a jd.StateSpace, not {example!r}.")
        space, valid = _checked(example)
        if not is_traced(valid) and not valid:
            raise ModelError(
                "The state space's covariances must be finite, symmetric and positive "
                "semidefinite, and a shock or error that is not normal must be uncorrelated."
            )
        _require_room_for_indices(example, space)
        self.periods = None if space.error_factors is None else len(space.error_factors)
        counts = len(space.initial.mean), len(space.transition.factor), _observables(space)
        self.observables = _names("observables", example.observables or columns, counts[2], "")
        self.shock_names = _names("shocks", example.shocks, counts[1], "e")
        self.variable_names = _names("states", example.states, counts[0], "s") + self.observables
        names = self.variable_names + self.shock_names
        if len(set(names)) < len(names):
            raise ModelError(f"States, observables and shocks need distinct names: {names}.")
        self.distributions = space.transition.distributions + space.measurement.distributions
        self.properties = _properties(space, self.observables, self._is_linear(params))

    def model(self, params: Mapping[str, Any]) -> Model:
        """A model with no equations, which checks names and picks the data's columns."""
        measured = tuple(Equation(name, sympy.S.Zero, 0, name) for name in self.observables)
        empty: dict[str, Any] = {f.name: () for f in fields(Structure) if f.default is MISSING}
        known: dict = {
            "measurements": measured,
            "parameters": self._parameters,
            "positive": frozenset(),
        }
        structure = Structure(**(empty | known))
        return Model("state space", Calibration(structure, dict(params)))

    def solve(self, theta: Array, shared: None) -> Array:
        return theta

    def build(self, solved: Array, shared: None) -> Built:
        space, valid = _checked(self._builder(_Params(zip(self._parameters, solved, strict=True))))
        status = unless(valid & jnp.isfinite(solved).all(), Status.INVALID_PARAMETERS)
        return Built(space, status, None)

    def variables(self, solved: Array, state: Array) -> Array:
        return jnp.concatenate(
            [state, self.build(solved, None).space.measurement.without_noise(state)]
        )

    def at_rest(self, solved: Array) -> Array:
        return jnp.zeros(len(self.variable_names))

    def _is_linear(self, params: Mapping[str, Any]) -> bool:
        answers = []

        def trace(theta: Array) -> None:
            space = self.build(theta, None).space
            for equation in (space.transition, space.measurement):
                answers.append(
                    equation.additive and is_affine(equation.without_noise, space.initial.mean)
                )

        jax.eval_shape(trace, jnp.zeros(len(params)))
        return all(answers)


def _checked(given: StateSpace) -> tuple[Space, Array]:
    """The space, and whether its numbers are valid. A wrong shape raises."""
    require_flag("additive_noise", given.additive_noise)
    if not (isinstance(given.initial, tuple | list) and len(given.initial) == 2):
        raise ModelError(f"initial must be (mean, covariance), not {given.initial!r}.")
    mean = _vector(given.initial[0])
    covariance = _matrix("The initial covariance", given.initial[1], len(mean))
    shocks = _matrix("shock_covariance", given.shock_covariance, None)

    def transition(state: Array, shock: Array) -> Array:
        return _vector(given.transition(state, shock))

    def measurement(state: Array, error: Array) -> Array:
        if given.additive_noise:
            return _vector(given.measurement(state)) + error
        return _vector(given.measurement(state, error))

    following = jax.eval_shape(transition, mean, shocks[0])
    if following.shape != mean.shape:
        raise ModelError(
            f"transition returns {following.size} states, but initial has {len(mean)}."
        )
    size = None
    if given.additive_noise:
        size = jax.eval_shape(lambda state: _vector(given.measurement(state)), mean).size
    noise = 0.0 if given.noise_covariance is None else given.noise_covariance
    by_period = jnp.asarray(noise, dtype=float) if jnp.asarray(noise).ndim == 3 else None
    noise = _matrix("noise_covariance", noise if by_period is None else by_period[-1], size)
    moving, shocks_valid = _equation(transition, mean, shocks, given.shock_distributions)
    measuring, noise_valid = _equation(measurement, mean, noise, given.noise_distributions)
    valid = shocks_valid & noise_valid & _factor(covariance)[1] & jnp.isfinite(mean).all()
    errors = measuring.distributions
    if not given.additive_noise and measuring.additive:
        measuring = StochasticEquation(
            measurement, measuring.factor, errors, False
        )  # The errors may be scaled.
    factors = None
    if by_period is not None:
        factors, each_valid = jax.vmap(lambda matrix: _factor(matrix, errors))(by_period)
        valid &= each_valid.all()
    return Space(
        moving, measuring, Gaussian(mean, covariance), errors, error_factors=factors
    ), valid


def _equation(
    function: Callable, mean: Array, covariance: Array, given: Any
) -> tuple[StochasticEquation, Array]:
    """The equation with noise of this covariance and these distributions, and if that is valid."""
    count = len(covariance)
    laws = (given or Normal(),) * count if isinstance(given, Distribution | None) else given
    if not (
        isinstance(laws, tuple | list)
        and len(laws) == count
        and all(isinstance(law, Distribution) for law in laws)
    ):
        raise ModelError(f"Give one distribution, like jd.Laplace(), or {count}; not {given!r}.")
    factor, valid = _factor(covariance, laws)
    additive = enters_linearly(function, mean, covariance[0], position=1)
    return StochasticEquation(function, factor, tuple(laws), additive), valid


def _factor(covariance: Array, laws: Sequence[Distribution] = (Normal(),)) -> tuple[Array, Array]:
    """The Cholesky factor, and whether the matrix is a valid covariance for these distributions.

    Noise that is not normal must be uncorrelated with the rest.
    """
    variances = diagonal(covariance)
    factor, _ = semidefinite_cholesky(covariance, variances)
    gaps = matmul(factor, factor.T) - covariance
    valid = (gaps**2 <= 1e-12 * jnp.outer(variances, variances)).all() & (variances >= 0).all()
    alone = np.array([law != Normal() for law in laws])[:, None] & ~np.eye(len(factor), dtype=bool)
    return factor, valid & ~(alone & (covariance != 0)).any()


def _vector(value: Any) -> Array:
    return jnp.ravel(jnp.asarray(value, dtype=float))


def _matrix(name: str, value: Any, order: int | None) -> Array:
    matrix = jnp.asarray(value, dtype=float)
    if matrix.ndim == 0:
        matrix = jnp.full(order or 1, matrix)
    matrix = jnp.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (order or len(matrix),) * 2 or matrix.size == 0:
        wanted = f"{order} x {order}" if order else "square"
        raise ModelError(f"{name} must be {wanted}, but its shape is {np.shape(value)}.")
    return matrix


def _require_room_for_indices(given: StateSpace, space: Space) -> None:
    """Raise if the user's functions index past the end of a vector.

    JAX allows that silently, so they are called once with NumPy's arrays.
    """
    state, shocks = np.ones(len(space.initial.mean)), np.zeros(len(space.transition.factor))
    errors = [] if given.additive_noise else [np.zeros(len(space.measurement.factor))]
    calls: list[tuple[Any, list]] = [(given.transition, [shocks]), (given.measurement, errors)]
    for function, noise in calls:
        try:
            with np.errstate(all="ignore"):
                function(state, *noise)
        except IndexError as problem:
            raise ModelError(
                f"The state space reads past the end of a vector: {problem}. There are as many "
                "states as initial has means, and as many shocks or errors as variances are given."
            ) from None
        except (AttributeError, TypeError):
            continue  # It needs JAX's arrays.


def _observables(space: Space) -> int:
    return jax.eval_shape(space.measurement.without_noise, space.initial.mean).size


def _names(role: str, given: Sequence[str] | None, count: int, stem: str) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{stem}{i + 1}" for i in range(count))
    names = (given,) if isinstance(given, str) else tuple(map(str, given))
    if len(names) != count:
        raise ModelError(
            f"The state space has {count} {role}, not {len(names)} ({', '.join(names)}). "
            f"Name them with {role}=."
        )
    return names


def _properties(space: Space, observables: tuple[str, ...], linear: bool) -> SpaceProperties:
    """What decides which filters can serve, as far as the values that are not traced show it."""
    measurement, properties = space.measurement, SpaceProperties(linear, ())
    nearby = space.initial.mean + 0.1 * np.sqrt(np.arange(1, len(space.initial.mean) + 1))
    jacobian = jax.jacfwd(measurement.function, argnums=1)(nearby, measurement.no_noise)
    pivots, shock_pivots = diagonal(measurement.factor), diagonal(space.transition.factor)
    covariance = space.initial.covariance
    properties = properties._replace(known_start=is_traced(covariance) or not covariance.any())
    if not is_traced(pivots):
        properties = properties._replace(has_measurement_errors=bool(pivots.any()))
    if jacobian.shape != (len(observables),) * 2 or (
        not is_traced(jacobian) and np.any(np.nan_to_num(jacobian) * (1 - np.eye(len(jacobian))))
    ):
        reason = "each observable must have one error, which enters it alone"
        return properties._replace(no_density=reason)
    if is_traced(pivots):
        return properties
    return properties._replace(
        exact_observables=tuple(n for n, p in zip(observables, pivots, strict=True) if p == 0),
        shocks=None if is_traced(shock_pivots) else int(np.count_nonzero(shock_pivots)),
    )
