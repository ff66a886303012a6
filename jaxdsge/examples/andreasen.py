"""The test economies of Andreasen (2008), as parameters for `jd.example("andreasen")`."""

import math
from collections.abc import Mapping

from jaxdsge.backend.keys import Key, as_generator
from jaxdsge.errors import Error, require_count
from jaxdsge.numerics.probability.distributions import Distribution, Laplace, Normal

# The intervals of his Table 1.
_INTERVALS = {
    "beta": (0.9986, 0.9998),
    "b": (0.0, 0.2),
    "phi1": (0.01, 0.09),
    "phi2": (0.03, 0.23),
    "phi3": (0.8, 1.2),
    "phi4": (0.25, 0.75),
    "kappa": (0.8, 4.8),
    "delta": (0.01, 0.04),
    "theta": (0.30, 0.42),
    "nu": (0.4, 0.8),
    "eta": (4.0, 8.0),
    "alpha": (0.5, 0.9),
    "omega": (0.1, 0.7),
    "alpha_r": (0.7, 0.9),
    "alpha_pi": (8.0, 16.0),
    "alpha_y": (6.0, 10.0),
    "pi_ss": (1.005, 1.010),
    "mu_z": (1.0016, 1.0026),
    "mu_upsilon": (1.0037, 1.0047),
    "rho_a": (0.5, 0.9),
    "rho_e": (0.6, 1.0),
    "rho_psi": (0.8, 1.0),
    "rho_z": (0.0, 0.4),
    "stderr Mr": (0.0005, 0.0009),
    "stderr Mpi": (0.0010, 0.0020),
    "stderr Mc": (0.0015, 0.0035),
    "stderr Mi": (0.0015, 0.0035),
    "stderr My": (0.0015, 0.0035),
}
_SIGMA = (0.002, 0.004)
_IN_UNITS_OF_SIGMA = {
    "stderr Epi": (0.25, 0.75),
    "stderr Ea": (1.5, 2.5),
    "stderr Ee": (3.0, 5.0),
    "stderr Epsi": (3.0, 5.0),
    "stderr Ez": (0.25, 0.75),
}
_NORMAL = Normal()


def draw_economies(
    count: int = 100, *, key: Key = 0, distribution: Distribution = _NORMAL
) -> list[dict[str, float]]:
    """Uniform draws from Table 1's intervals, among those that give the household finite utility.

    Args:
        count: The number of economies. A longer list extends a shorter one.
        key: An integer or a JAX key.
        distribution: That of the growth shock, `jd.Normal()` or `jd.Laplace()`.
    """
    require_count("count", count, 1)
    generator, economies = as_generator(key), list[dict[str, float]]()
    while len(economies) < count:
        params = {name: generator.uniform(*ends) for name, ends in _INTERVALS.items()}
        sigma = generator.uniform(*_SIGMA)
        params |= {n: sigma * generator.uniform(*ends) for n, ends in _IN_UNITS_OF_SIGMA.items()}
        if utility_growth(params, distribution) < 1:
            economies.append(params)
    return economies


def utility_growth(params: Mapping[str, float], distribution: Distribution = _NORMAL) -> float:
    """The left side of his condition 85: the long-run growth factor of expected discounted utility.

    Args:
        params: The values of all parameters, as in `model.params`.
        distribution: That of the growth shock, `jd.Normal()` or `jd.Laplace()`.
    """
    if distribution not in (Normal(), Laplace()):
        raise Error(f"distribution must be jd.Normal() or jd.Laplace(), not {distribution!r}.")
    try:
        power, theta = (1 - params["phi4"]) * (1 - params["phi3"]), params["theta"]
        trend = params["mu_z"] * params["mu_upsilon"] ** (theta / (1 - theta))
        half_variance = (power * params["stderr Ez"] / (1 - params["rho_z"])) ** 2 / 2
        without_risk = params["beta"] * trend**power
    except KeyError as name:
        raise Error(f"params has no {name}. Pass model.params | your_changes.") from None
    if distribution == Normal():
        return without_risk * math.exp(half_variance)
    return without_risk / (1 - half_variance) if half_variance < 1 else math.inf
