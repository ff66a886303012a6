"""Which sampler runs, with what options, and on which device."""

import time
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from jaxdsge.backend.keys import split
from jaxdsge.backend.machine import Machine, cpu, machine, require_memory
from jaxdsge.backend.system import processes
from jaxdsge.errors import Error, require_count
from jaxdsge.likelihood.abstract import AbstractLikelihood
from jaxdsge.likelihood.criterion import NO_GRADIENT
from jaxdsge.likelihood.likelihood import Likelihood
from jaxdsge.moment_matching.matching import Matching
from jaxdsge.optimize.log_density import LogDensity
from jaxdsge.posterior.convergence import FEWEST_DRAWS, FIRST_DRAWS
from jaxdsge.samplers.population.mixture_mh import MixtureMH
from jaxdsge.samplers.population.smc import SMC
from jaxdsge.samplers.population.surrogate_mh import SurrogateMH
from jaxdsge.samplers.proposals.laplace import FEW_PARAMETERS
from jaxdsge.samplers.sampler import Sampler
from jaxdsge.solvers.solver import GlobalSolver

Device = Literal["auto", "cpu", "gpu"]

_DRAWS = 2_000  # The default for each chain of a sampler that does not run until it has converged.
_CHAINS = 32  # The default number of chains where a draw is cheap.
# R-hat needs each chain to be long, so where a draw is costly, few chains converge sooner. This
# many run if they make Hamiltonian moves.
_CHAINS_WITH_GRADIENTS = 8
_COSTLY_CHAINS = 4  # This many run if draws are costly and use no gradients.
_CHAINS_PER_CORE = 4  # A core evaluates this many cheap chains at little more than the cost of one.
# A costly chain tries this many independent proposals in each sweep. They give the most effective
# draws for each evaluation, but would only slow a run whose number of sweeps is fixed.
_TRIES = 4
_FEW_STATES = 4  # Up to here, a filter on a global solution has few nodes, and gains from a batch.
_COPIES = 4  # Memory must hold the draws this many times while they are summarised or saved.
_PARTICLES = 1024  # The size of each of SMC's populations, for each accelerator.
_CALLS_OF_CHAINS = 5_000  # A run of Markov chains evaluates about this many batches in turn.
_CALLS_OF_SMC = 200  # A run of SMC evaluates about this many.
_SHORT_RUN = 30.0  # A run of fewer seconds on the CPU would not repay compiling for a GPU.


class Plan(NamedTuple):
    """A sampler with all its options decided, the length of its run, and its devices."""

    sampler: Sampler
    draws: int  # For each chain. A run until convergence is first judged at this number.
    until_converged: bool
    machine: Machine


def candidate_plans(
    likelihood: object, sampler: Sampler | None, draws: int | None, device: Device
) -> list[Plan]:
    """A plan for each device that may be used, the CPU's first. Bad arguments raise an error."""
    if not isinstance(likelihood, AbstractLikelihood):
        raise Error(f"sample takes a jd.Likelihood, not {likelihood!r}.")
    if isinstance(likelihood, Matching):
        likelihood.require_density()
        likelihood.require_enough_for(likelihood.model.estimated)
    if not isinstance(sampler, Sampler | None):
        raise Error(f"sampler must be like jd.ParallelMH(), not {sampler!r}.")
    if sampler and sampler.uses_gradients and likelihood.criterion.is_random:
        raise Error(NO_GRADIENT)
    if draws is not None:
        require_count("draws", draws, FEWEST_DRAWS)
    plans = [_plan(likelihood, sampler, draws, here) for here in machines_for(device)]
    require_room(plans[0].sampler, plans[0].draws, len(likelihood.model.estimated))
    return plans


def machines_for(device: Device) -> list[Machine]:
    """The machines that this value of `device=` leaves to choose from, the CPU first."""
    if device not in ("auto", "cpu", "gpu"):
        raise Error(f"device must be 'auto', 'cpu' or 'gpu', not {device!r}.")
    if device == "cpu":
        return [cpu()]
    here = machine()
    if device == "gpu" and not here.is_accelerator:
        raise Error(
            'JAX finds no GPU. For an NVIDIA card, run in your clone: pip install ".[cuda]"'
        )
    # Several processes could time their devices differently, and then disagree.
    has_choice = device == "auto" and here != cpu() and processes.count() == 1
    return [cpu(), here] if has_choice else [here]


def _plan(
    likelihood: AbstractLikelihood, sampler: Sampler | None, draws: int | None, here: Machine
) -> Plan:
    """Decide whatever the user left open, by the cost of a draw and the number of cores."""
    is_global = isinstance(likelihood.solver, GlobalSolver)
    # The gradient of a global solution, or of moments, costs a pass for each parameter.
    gradients_pay = isinstance(likelihood, Likelihood) and not is_global
    gradients_pay &= len(likelihood.model.estimated) > FEW_PARAMETERS
    is_random, cores = likelihood.criterion.is_random, len(here.devices) * processes.count()
    if sampler is None and draws is None and here.is_accelerator and not is_random:
        sampler, draws = SMC(origin="modes"), _PARTICLES * cores
    sampler = MixtureMH() if sampler is None else sampler
    until_converged = draws is None and isinstance(sampler, MixtureMH)
    if isinstance(sampler, SMC) and sampler.origin == "modes" and sampler.gradients is None:
        sampler = replace(sampler, gradients=gradients_pay and not is_random)
    elif isinstance(sampler, MixtureMH) and is_random:
        sampler = replace(sampler, chains=sampler.chains or max(_CHAINS, cores)).without_search()
    elif isinstance(sampler, MixtureMH):
        gradients = gradients_pay if sampler.gradients is None else sampler.gradients
        is_rich = is_global or (likelihood.solver is not None and likelihood.solver.degree > 2)
        costly = gradients or (is_rich and len(likelihood.model.states) > _FEW_STATES)
        chains, tries = max(_CHAINS, _CHAINS_PER_CORE * cores), 0
        if costly and until_converged:
            chains = max(_CHAINS_WITH_GRADIENTS if gradients else _COSTLY_CHAINS, cores)
            tries = _TRIES
        tries = tries if sampler.tries is None else sampler.tries
        sampler = replace(
            sampler, chains=sampler.chains or chains, gradients=gradients, tries=tries
        )
    return Plan(
        sampler, draws or (FIRST_DRAWS if until_converged else _DRAWS), until_converged, here
    )


def under_exact_filter(sampler: Sampler, until_converged: bool, surrogate: bool) -> SMC | MixtureMH:
    """The sampler that goes on under an exact filter, whose noise leaves no gradient."""
    if isinstance(sampler, SMC):
        return sampler
    # Every evaluation is costly now, so a run that is free to choose has few chains.
    fewest = _CHAINS_WITH_GRADIENTS if surrogate else _COSTLY_CHAINS
    chains = max(fewest, len(machine().devices) * processes.count())
    chains = min(chains, sampler.chains) if until_converged else sampler.chains
    kind = SurrogateMH if surrogate else MixtureMH
    return kind(max(chains, 4), gradients=False, tries=_TRIES if until_converged else 2)


def exact_batch_size(sampler: Sampler, draws: int, until_converged: bool, parameters: int) -> int:
    """The batch size of `under_exact_filter`'s sampler, for which that filter is compiled."""
    surrogate = parameters > FEW_PARAMETERS
    return under_exact_filter(sampler, until_converged, surrogate).batch_size(draws)


def needs_surrogate(density: LogDensity) -> bool:
    """Whether there are too many parameters for moves that see only an exact filter's values."""
    return density.dimension > FEW_PARAMETERS and bool(density.approximations)


def fastest(plans: list[Plan], densities: list[LogDensity], point: np.ndarray) -> int:
    """The index of the plan that should end first, from timing a batch at this point on each.

    No fixed rule would do: the answer depends on the model, and on how fast the card is in float64.
    """
    seconds: list[float] = []
    for plan, density in zip(plans, densities, strict=True):
        if len(plans) == 1 or (seconds and seconds[0] < _SHORT_RUN):
            return 0
        points, key = np.tile(point, (density.batch_size, 1)), split(0, 1)[0]
        with plan.machine.in_use():
            density.batch(points, key)  # It compiles what the run will use.
            started = time.perf_counter()
            density.batch(points, key)
        calls = _CALLS_OF_SMC if isinstance(plan.sampler, SMC) else _CALLS_OF_CHAINS
        seconds.append(calls * (time.perf_counter() - started))
    return int(np.argmin(seconds))


def require_room(sampler: Sampler, draws: int, parameters: int) -> None:
    """Refuse a run that the machine's memory cannot hold. Burn-in holds some draws too."""
    needed = _COPIES * 8 * int(sampler.chains) * max(int(draws), FIRST_DRAWS) * (parameters + 2)
    require_memory(f"{sampler.chains:,} chains of {draws:,} draws", needed)
