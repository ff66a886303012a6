"""The burn-in of `MixtureMH`: windows of sweeps, after each of which the mixture is refitted.

First each chain stays in its mode, so that even a light mode gets a map that fits it. Then the
target is heated, which shows the maps the tails. Last the chains jump, which sets the weights.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxdsge.samplers.diagnostics import split_r_hat
from jaxdsge.samplers.population.burn_in import replacements, stuck_chains
from jaxdsge.samplers.population.chains import Chains
from jaxdsge.samplers.proposals.mixture import Mixture

APART, HEATED, TOGETHER, DONE = range(4)  # the three stages above, and the end
_TEMPERATURE = 1.7  # In the heated stage, the log posterior is divided by this.
_HEATED_WINDOWS = 2  # That stage has this many windows.
# After a window in which the chains have not mixed, the next is longer by this factor.
_GROWTH = 1.3
_KEPT_WINDOWS = 3  # The mixture is fitted to the draws of this many recent windows.
_R_HAT_APART = 1.5  # The first stage ends when a window's R-hat, of z, is below this.
_R_HAT_TOGETHER = 1.15  # The last stage ends when a window's R-hat, of x, is below this.
_MOST_WINDOWS = 7  # Either stage ends after this many windows in any case.


@dataclass(frozen=True)
class WarmUp:
    """Where burn-in stands, and the draws that it keeps for refitting the mixture."""

    length: int  # of this window, in sweeps
    heats: bool  # whether the heated stage is run
    stage: int = APART
    windows: int = 0  # how many this stage has finished
    # For each sweep of this window: the chains' x, their z, and the log density of (k, z).
    points: tuple[np.ndarray, ...] = ()
    standardised: tuple[np.ndarray, ...] = ()
    log_densities: tuple[np.ndarray, ...] = ()
    # The draws of the last few ordinary windows, and of the heated ones. Each window's are
    # chains x sweeps x parameters.
    recent: tuple[np.ndarray, ...] = ()
    heated: tuple[np.ndarray, ...] = ()
    most_windows: int = _MOST_WINDOWS  # in one stage

    @property
    def temperature(self) -> float:
        return _TEMPERATURE if self.stage == HEATED else 1.0

    def with_sweep(self, chains: Chains) -> "WarmUp":
        return replace(
            self,
            points=(*self.points, chains.points),
            standardised=(*self.standardised, chains.standardised),
            log_densities=(*self.log_densities, chains.log_density + chains.log_factor),
        )

    def close_window(self, mixture: Mixture) -> tuple["WarmUp", Mixture, np.ndarray]:
        """End a window. Gives the next one, the new mixture, and whose point each chain takes."""
        draws = np.stack(self.points, axis=1)
        following = replace(
            self, windows=self.windows + 1, points=(), standardised=(), log_densities=()
        )
        source = np.arange(len(draws))
        if self.stage == HEATED:
            following = replace(following, heated=(*self.heated, draws))
            mixture = mixture.refitted(np.hstack(following.heated), None, True, False)
            if following.windows == _HEATED_WINDOWS:
                following = replace(following, stage=TOGETHER, windows=0)
            return following, mixture, source

        late = slice(self.length // 2, None)
        stuck = stuck_chains(draws[:, late], np.mean(self.log_densities[late], axis=0))
        source = replacements(stuck)
        together = self.stage == TOGETHER
        # The first window still shows where the chains began.
        recent = (*self.recent, draws[source]) if together or self.windows else ()
        recent = recent[-_KEPT_WINDOWS:]
        mixture = mixture.refitted(
            np.hstack(recent) if recent else draws[source, late],
            np.hstack(self.heated) if self.heated else None,
            curved=True,
            reweigh=together and self.windows > 0,
        )
        r_hat = split_r_hat(draws if together else np.stack(self.standardised, axis=1)).max()
        mixed = r_hat < (_R_HAT_TOGETHER if together else _R_HAT_APART) and not stuck.any()
        length = self.length if mixed and self.windows else round(self.length * _GROWTH)
        following = replace(following, recent=recent, length=length)
        if self.windows and (mixed or following.windows >= self.most_windows):
            stage = DONE if together else HEATED if self.heats else TOGETHER
            following = replace(following, stage=stage, windows=0)
        return following, mixture, source
