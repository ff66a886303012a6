"""A Taylor expansion in the states and shocks, kept apart by order so that it can be pruned."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from jaxdsge.numerics.linalg import apply, matmul, times_each
from jaxdsge.numerics.taylor import padded


class Expansion(NamedTuple):
    """Coefficients, with the factorials divided in, on u: the states' gaps and then any shocks.

    Terms above the solution's order are None. Nonlinear terms leave out shocks that only add.
    """

    level: Array
    first: Array  # outputs x u
    second: Array | None = None  # outputs x u x u
    risk: Any = None  # the constant that the shocks' variance adds
    third: Array | None = None
    risk_slope: Any = None  # how the variance changes the slopes
    skew: Any = None  # the constant that the shocks' third moments add

    def parts(self, arguments: Sequence[Array]) -> list[Array]:
        """The value's first-, second- and third-order parts, from those of u.

        The higher parts of u hold the states alone. If they are left out, nothing is pruned.
        """
        u, *higher = arguments
        result = [apply(self.first, u)]
        if self.second is not None:
            inner = u[: self.second.shape[-1]]
            half = self.second @ inner
            result.append(half @ inner + self.risk)
        if self.third is not None:
            # Two axes at once, since over many points the tensor times each would fill the memory.
            slopes = jnp.tensordot(self.third, jnp.outer(inner, inner), 2) + self.risk_slope
            result.append(slopes @ inner + self.skew)
        for order, part in enumerate(higher, 1):
            result[order] += apply(self.first[:, : len(part)], part)
        if len(higher) == 2:
            result[2] += 2 * half[:, : len(higher[0])] @ higher[0]
        return result

    def value(self, arguments: Sequence[Array]) -> Array:
        return sum(self.parts(arguments), self.level)

    def widened(self) -> "Expansion":
        """The expansion with every term over all of u, and zeros for the shocks that only add."""
        size = self.first.shape[1]
        terms = {name: getattr(self, name) for name in ("second", "third", "risk_slope")}
        return self._replace(
            **{name: padded(t, size, t.ndim - 1) for name, t in terms.items() if t is not None}
        )

    def unfolded(self, combinations: Array) -> "Expansion":
        """The expansion in s and any additive shocks, given one in `combinations` @ s and those."""
        # The shocks' columns are not split off: where there are none, the empty slice of a
        # concatenation makes JAX 0.10 garble the program's calls to LAPACK.
        shocks = self.first.shape[1] - len(combinations)
        of_both = block_diag(combinations, jnp.eye(shocks)) if shocks else combinations
        terms = {name: getattr(self, name) for name in ("second", "third", "risk_slope")}
        return self._replace(
            first=matmul(self.first, of_both),
            **{
                name: times_each(term, combinations, term.ndim - 1)
                for name, term in terms.items()
                if term is not None
            },
        )

    def mixed(self, matrix: Array) -> "Expansion":
        """The expansion of `matrix` times the outputs."""
        return Expansion._make(None if t is None else jnp.tensordot(matrix, t, 1) for t in self)
