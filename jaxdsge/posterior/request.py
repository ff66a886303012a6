"""What `sample` was asked for, with the defaults that suit the likelihood."""

from dataclasses import replace
from typing import NamedTuple

from jaxdsge.backend.memory import require_memory
from jaxdsge.errors import Error, require_count
from jaxdsge.likelihood.criterion import Criterion
from jaxdsge.likelihood.gradient import NO_GRADIENT
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.posterior.convergence import FEWEST_DRAWS, FIRST_DRAWS
from jaxdsge.samplers.mixture.mixture_mh import MixtureMH
from jaxdsge.samplers.sampler import Sampler

_DRAWS = 2_000  # of a sampler that does not run until it has converged
_FEW_PARAMETERS = 16  # Up to here, moves without gradients mix as well for less.
# R-hat needs each chain to be long, so where a draw is costly, few chains get there sooner.
_CHAINS, _COSTLY_CHAINS = 32, 8
_TRIES = 8  # They gain most for each evaluation, but make every sweep of a short run dearer.
_FEW_STATES = 4  # Up to here, a filter on a global solution has few nodes, and gains from a batch.
_COPIES = 4  # of the draws, while they are summarised or saved


class Request(NamedTuple):
    sampler: Sampler
    draws: int  # of each chain; or those at which convergence is first judged
    until_converged: bool


def checked_request(likelihood: object, sampler: Sampler | None, draws: int | None) -> Request:
    if not isinstance(likelihood, Criterion):
        raise Error(f"sample takes a jd.Likelihood, not {likelihood!r}.")
    likelihood.require_density()
    sampler = MixtureMH() if sampler is None else sampler
    if not isinstance(sampler, Sampler):
        raise Error(f"sampler must be like jd.ParallelMH(), not {sampler!r}.")
    if sampler.uses_gradients and likelihood.is_random:
        raise Error(NO_GRADIENT)
    until_converged = draws is None and isinstance(sampler, MixtureMH)
    if draws is None:
        draws = FIRST_DRAWS if until_converged else _DRAWS
    require_count("draws", draws, FEWEST_DRAWS)
    if isinstance(sampler, MixtureMH):
        sampler = _suited(sampler, likelihood, until_converged)
    require_room(sampler, draws, len(likelihood.model.estimated))
    return Request(sampler, draws, until_converged)


def _suited(sampler: MixtureMH, likelihood: Criterion, until_converged: bool) -> Sampler:
    gradients = sampler.gradients
    if likelihood.is_random:
        return sampler.without_search()
    is_global = likelihood.solver is not None and likelihood.solver.is_global
    if gradients is None:
        # A global solution and moments are differentiated once for each parameter.
        cheap = isinstance(likelihood, Likelihood) and not is_global
        gradients = cheap and len(likelihood.model.estimated) > _FEW_PARAMETERS
    costly = gradients or (is_global and len(likelihood.model.states) > _FEW_STATES)
    chains, tries = (_COSTLY_CHAINS, _TRIES) if costly and until_converged else (_CHAINS, 0)
    tries = tries if sampler.tries is None else sampler.tries
    return replace(sampler, chains=sampler.chains or chains, gradients=gradients, tries=tries)


def require_room(sampler: Sampler, draws: int, parameters: int) -> None:
    """Refuse a run that the machine's memory cannot hold. Burn-in holds some draws too."""
    needed = _COPIES * 8 * int(sampler.chains) * max(int(draws), FIRST_DRAWS) * (parameters + 2)
    require_memory(f"{sampler.chains:,} chains of {draws:,} draws", needed)
