"""The Kalman smoother at many parameter vectors at once, as a posterior's bands need it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxdsge.backend.compiler.interpreter import jit_when_hot
from jaxdsge.filters.filter import Mixtures
from jaxdsge.filters.gaussian.kalman import Kalman
from jaxdsge.filters.gaussian.linear.disturbance_smoother import Spaces, Step, smooth
from jaxdsge.likelihood.filter_criterion import FilterCriterion
from jaxdsge.likelihood.smoothing.estimates import of_normals
from jaxdsge.likelihood.smoothing.smoother import Smoothing
from jaxdsge.likelihood.specification import Specification
from jaxdsge.likelihood.state_space.source import ModelSource
from jaxdsge.numerics.cholesky import semidefinite_cholesky
from jaxdsge.numerics.newton import with_jacobian

_ENTRIES_AT_ONCE = 2**23  # Vectors are smoothed in groups, whose covariances have about this many.
_cholesky = jit_when_hot(semidefinite_cholesky)


def smooth_together(specification: Specification, solved: Sequence[Any]) -> list[Smoothing | None]:
    """What `smoother.smooth` gives for each solution, or None where that must be asked instead.

    That is so for any filter but `Kalman`, for a diffuse start, and at a vector that fails or whose
    covariances are ill-conditioned.
    """
    source = specification.source
    serves = isinstance(specification.filter, Kalman) and isinstance(source, ModelSource)
    if not serves or source.init == "diffuse":  # type: ignore[attr-defined]
        return [None] * len(solved)
    criterion, (periods, series) = specification.criterion(), specification.sample.data.shape
    size = max(1, _ENTRIES_AT_ONCE // (periods * (series + specification.state_size) ** 2))
    groups = (solved[first : first + size] for first in range(0, len(solved), size))
    return [smoothing for group in groups for smoothing in _of_group(criterion, group)]


def _of_group(criterion: FilterCriterion, solved: Sequence[Any]) -> list[Smoothing | None]:
    each = [_space.on_host(criterion, solution) for solution in solved]
    spaces, statuses = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    variables = len(criterion.source.variable_names)
    try:
        found = smooth(spaces, variables + len(criterion.source.shock_names))
    except np.linalg.LinAlgError:
        return [None] * len(solved)

    def smoothing(i: int) -> Smoothing:
        means, variances = found.means[i, :, None], found.variances[i, :, None]
        of_variables, of_shocks = (
            of_normals(np.ones((len(means), 1)), means[..., part], variances[..., part])
            for part in (slice(variables), slice(variables, None))
        )
        factor, _ = _cholesky.on_host(found.last.covariance[i], found.last_scale[i])
        last = Mixtures(np.ones(1), found.last.mean[i, None], factor[None])  # type: ignore[arg-type]
        return Smoothing(solved[i], of_variables, of_shocks, found.initial[i], last)

    return [smoothing(i) if ok else None for i, ok in enumerate(found.trusted & (statuses == 0))]


@jit_when_hot
def _space(criterion: FilterCriterion, solved: Any) -> tuple[Spaces, Array]:
    """One solution's matrices and its status. The q are the variables, and then the shocks.

    As in `with_fewest_states`, z is the next state before its shocks, without the entries that hold
    only those.
    """
    source = criterion.source
    space, status, _ = source.build(solved, criterion.shared)
    space = criterion.scales.applied_to(space)
    transition, order = space.transition, len(space.initial.mean)
    kept, shocks = order - space.shock_states, len(transition.factor)

    def step(state_from: Callable[[Array, Array], Array], size: int) -> Step:
        def outputs(inputs: Array) -> Array:
            before, shock, error = jnp.split(inputs, [size, size + shocks])
            state = state_from(before, shock)
            y, z = space.measurement.function(state, error), transition.without_noise(state)[:kept]
            return jnp.concatenate([y, z, source.variables(solved, state), shock, state])

        origin = jnp.zeros(size + shocks + len(space.measurement.factor))
        constant, slopes = with_jacobian(outputs)(origin)
        return Step(constant, slopes[:, :size], slopes[:, size:])

    def after_the_first(z: Array, shock: Array) -> Array:
        hit, calm = map(
            functools.partial(transition.function, jnp.zeros(order)), (shock, transition.no_noise)
        )
        return jnp.concatenate([z, calm[kept:]]) + hit - calm

    def factor(period: Array) -> Array:
        equations = space.transition_in(period), space.measurement_in(period)
        return block_diag(*(equation.factor for equation in equations))

    data = criterion.observations
    trends = source.trends(solved, criterion.trend_origin + np.arange(len(data)))
    return Spaces(
        space.initial,
        step(space.transition_into(jnp.asarray(0)).function, order),
        step(after_the_first, kept),
        jax.vmap(factor)(jnp.arange(space.varying_periods or 1)),
        data if trends is None else data - trends,
    ), status
