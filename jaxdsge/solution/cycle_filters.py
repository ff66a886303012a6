"""The Hodrick-Prescott and band-pass filters, applied to a solution in the frequency domain."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.errors import Error, require_count, require_flag, require_number
from jaxdsge.numerics.projectors import UNIT_ABOVE
from jaxdsge.solvers.dynamics import Dynamics

_PANELS, _NODES_IN_A_PANEL = 64, 16
_SHORTEST_PATH = 200


@dataclass(frozen=True)
class CycleFilter:
    """A linear filter, known by its gain at each frequency w in radians a period.

    Hodrick and Prescott's is 4 L (1 - cos w)^2 / (1 + 4 L (1 - cos w)^2), as King and Rebelo
    (1993) show. Its one-sided form, in a long sample, is the Kalman filter of the same trend: for
    the lag B, |r|^2 (1 - B)^2 / ((1 - r B) (1 - r* B)), where r and r* are the stable roots of
    1 + L (1 - z)^2 (1 - 1/z)^2. The ideal band-pass filter's gain is 1 inside its band. Baxter and
    King (1999) cut its weights off at some lag, and shift them so that they sum to zero.
    """

    smoothing: float | None = None  # L
    band: tuple[float, float] = (0.0, np.pi)
    one_sided: bool = False
    lags: int | None = None  # of Baxter and King's filter

    @classmethod
    def of(
        cls, hp_filter: float | None, band_pass: Any, one_sided: bool, lags: int | None
    ) -> "CycleFilter | None":
        """The filter that the arguments of `Solution.moments` ask for, checked; or None."""
        require_flag("one_sided", one_sided)
        if (one_sided and hp_filter is None) or (lags is not None and band_pass is None):
            raise Error("one_sided goes with hp_filter, and baxter_king with band_pass.")
        if lags is not None:
            require_count("baxter_king", lags, 1)
        if hp_filter is not None and band_pass is not None:
            raise Error("Give hp_filter or band_pass, not both.")
        if hp_filter is not None:
            rule = "above 0, such as 1600"
            require_number("hp_filter", hp_filter, rule, lambda x: x > 0 and hp_filter is not True)
            return cls(float(hp_filter), one_sided=one_sided)
        if band_pass is None:
            return None
        ends = list(band_pass) if isinstance(band_pass, tuple | list | np.ndarray) else []
        numbers = len(ends) == 2 and all(isinstance(end, Real) for end in ends)
        if not (numbers and 2 <= ends[0] < ends[1] < np.inf):
            raise Error(
                "band_pass must be the shortest and the longest cycle to keep, in periods from 2 "
                f"up, such as (6, 32); not {band_pass!r}."
            )
        return cls(None, (2 * np.pi / ends[1], 2 * np.pi / ends[0]), lags=lags)

    def gain(self, frequencies: np.ndarray) -> np.ndarray:
        """The gain by frequency. It is complex for a one-sided filter, which shifts the phase."""
        if self.lags:
            lags = np.arange(-self.lags, self.lags + 1)
            low, high = (end / np.pi * np.sinc(lags * end / np.pi) for end in self.band)
            return np.cos(np.outer(frequencies, lags)) @ (high - low - np.mean(high - low))
        if self.smoothing is None:
            return 1.0 * ((self.band[0] <= frequencies) & (frequencies <= self.band[1]))
        if self.one_sided:
            root = min(np.roots([1, -2 - 1j / self.smoothing**0.5, 1]), key=abs)
            lag = np.exp(-1j * frequencies)
            return abs(root) ** 2 * (1 - lag) ** 2 / ((1 - root * lag) * (1 - root.conj() * lag))
        penalty = 16 * self.smoothing * np.sin(frequencies / 2) ** 4
        return penalty / (1 + penalty)

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies, and weights that integrate a spectrum times the squared gain over pi."""
        nodes, weights = np.polynomial.legendre.leggauss(_NODES_IN_A_PANEL)
        edges = np.linspace(*((0.0, np.pi) if self.lags else self.band), _PANELS + 1)
        half = (edges[1] - edges[0]) / 2
        frequencies = (edges[:-1, None] + half * (1 + nodes)).ravel()
        squares = np.abs(self.gain(frequencies)) ** 2
        return frequencies, np.tile(weights, _PANELS) * half / np.pi * squares

    def removes_unit_roots(self, transition: np.ndarray) -> bool:
        """Whether the gain is zero at each unit root's frequency. A seasonal one may pass."""
        roots = np.linalg.eigvals(transition)
        gains = self.gain(np.abs(np.angle(roots[np.abs(roots) > UNIT_ABOVE])))
        return bool((np.abs(gains) < 1e-9).all())

    def of_paths(self, paths: Array) -> Array:
        """Filter paths along their first axis, and drop a tenth at each end, for lack of data."""
        length = len(paths)
        if length < _SHORTEST_PATH:
            raise Error(f"The simulated paths have {length} periods, too few to filter. Use more.")
        # The transform joins the two ends, so a line through them is taken out first.
        time = np.linspace(0, 1, length)[:, None, None]
        spectrum = jnp.fft.rfft(paths - paths[0] - time * (paths[-1] - paths[0]), axis=0)
        gain = self.gain(2 * np.pi * np.fft.rfftfreq(length))[:, None, None]
        return jnp.fft.irfft(gain * spectrum, length, axis=0)[length // 10 : -(length // 10)]


@jax.jit
def frequency_response(dynamics: Dynamics, frequencies: Array) -> Array:
    """A linear solution's transfer function: frequencies x variables x orthogonalised shocks."""
    linear, slopes = dynamics.linear, dynamics.taylor_expansions().variables.first
    impact, identity = linear.impact @ dynamics.equations.shock_factor, jnp.eye(slopes.shape[1])

    def at(frequency: Array) -> Array:
        lagged = identity - linear.transition * jnp.exp(-1j * frequency)
        return slopes @ jnp.linalg.solve(lagged, impact + 0j)

    return lax.map(at, frequencies)
