"""The options of a global solver, and the size of the problem that they make of a model."""

import abc
import functools
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar, Literal, Self

from jaxdsge.backend.sharding import Sharding
from jaxdsge.errors import Error, ModelError, SolveError, require_count, require_number
from jaxdsge.model.model import Model
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.interpolation.chebyshev import Grid
from jaxdsge.numerics.interpolation.complete_grid import complete_size
from jaxdsge.numerics.multi_index import smolyak_total
from jaxdsge.numerics.probability.quadrature import MAX_LEVEL, require_level
from jaxdsge.solvers.projection import cost as costs
from jaxdsge.solvers.projection import dense_newton, newton_krylov
from jaxdsge.solvers.projection.bounds import (
    by_grid_state,
    checked_bounds,
    checked_widening,
)
from jaxdsge.solvers.projection.domain import ELLIPSOID, Domain, checked_domain
from jaxdsge.solvers.projection.reduction.reduced_model import reduced
from jaxdsge.solvers.projection.reduction.unknowns import determined, unknowns_of
from jaxdsge.solvers.solver import GlobalSolver

# Method: its default tolerance and iteration limit. Newton's method takes its last step after
# meeting the tolerance, which leaves an error of about the tolerance's square.
DEFAULTS = {"newton": (1e-7, 150), "krylov": (1e-8, 300), "iteration": (1e-11, 10_000)}
# Up to this many values on the grid, the whole Jacobian is the faster way.
_DENSE_UP_TO = 600
# On an ellipsoid it also allows a fit by least squares, whose errors are several times smaller.
_LEAST_SQUARES_UP_TO = 2_200
# From this many, it starts from a quadratic, if that has at most this share of its terms.
_QUADRATIC_START_FROM, _SHARE_OF_TERMS = 1_000, 1 / 3
# The nodes that each level adds to the normal rule on one axis.
_ADDED_NODES = {1: 1, 2: 2, 4: 6, 9: 10}
# Each device must get this much of a step's work, in polynomials evaluated, to be worth waking.
_WORK_FOR_A_DEVICE = 10**7
# With unusual options, a domain is searched for up to this many points^2 x shock nodes.
_MOST_WORK_FOR_A_CHOICE = 10**7
# An open level starts at the first number, and rises to the second at most, while points^2 x shock
# nodes stay within the third.
_FIRST_TRIED, _LAST_TRIED, _MOST_WORK_FOR_A_LEVEL = 3, 7, 2 * 10**7


@dataclass(frozen=True)
class ProjectionOptions(GlobalSolver):
    """The options that `Smolyak` and `Tensor` share."""

    level: int = "auto"  # type: ignore[assignment]  # It is a number once constructed.
    _: KW_ONLY
    levels: Mapping[str, int] | None = field(default=None, compare=False)
    quadrature_level: int | None = None
    bounds: Mapping[str, tuple[float, float]] | None = field(default=None, compare=False)
    pin_bounds: bool = field(default=False, compare=False)
    widen: Mapping[str, tuple[float, float]] | None = field(default=None, compare=False, repr=False)
    domain: Literal["auto", "search", "box"] | Domain = field(
        default="auto", compare=False, repr=False
    )
    method: Literal["auto", "newton", "krylov", "iteration"] = "auto"
    damping: float = 0.0
    tolerance: float | None = None
    max_iterations: int | None = field(default=None, compare=False)
    memory_limit: float = 4.0
    level_is_open: bool = field(default=False, init=False, compare=False, repr=False)
    _state_levels: tuple[tuple[str, int], ...] = field(default=(), init=False, repr=False)
    # On an ellipsoid: the complete polynomial's degree, and the number of unit roots.
    _complete: tuple[int, int] | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.level, str) and self.level == "auto":
            object.__setattr__(self, "level", _FIRST_TRIED)
            object.__setattr__(self, "level_is_open", not self.levels)
        require_count("level", self.level, 1)
        if not isinstance(self.levels, Mapping | None):
            raise Error(f"levels must look like {{'K': 4}}, not {self.levels!r}.")
        for name, level in (self.levels or {}).items():
            require_count(f"The level of {name}", level, 1)
        object.__setattr__(self, "_state_levels", tuple((self.levels or {}).items()))
        require_level("quadrature_level", self._quadrature_level, 1)
        if self.method not in ("auto", *DEFAULTS):
            raise Error(
                f"method must be 'auto', 'newton', 'krylov' or 'iteration', not {self.method!r}."
            )
        require_number("damping", self.damping, "in [0, 1)", lambda x: 0 <= x < 1)
        if self.damping and self.method != "iteration":
            raise Error("damping belongs to function iteration: pass method='iteration' too.")
        if self.tolerance is not None:
            require_number("tolerance", self.tolerance, "above 0", lambda x: x > 0)
        if self.max_iterations is not None:
            require_count("max_iterations", self.max_iterations, 1)
        require_number("memory_limit", self.memory_limit, "of GB, above 0", lambda x: x > 0)
        if self.bounds is not None:
            object.__setattr__(self, "bounds", checked_bounds(self.bounds))
        if self.widen is not None:
            object.__setattr__(self, "widen", checked_widening(self.widen))
        object.__setattr__(self, "domain", checked_domain(self.domain))
        if isinstance(self.domain, Domain):
            if self.bounds or self.levels or self.pin_bounds or self.method == "iteration":
                raise Error(
                    "A fitted domain goes with none of bounds, pin_bounds, levels and "
                    "method='iteration', which are for a box. Pass domain='box' with them."
                )
            if self.domain.shape == ELLIPSOID:
                degree = self.level + self.domain.extra_degree
                object.__setattr__(self, "_complete", (degree, len(self.domain.unit_roots)))
                if not self.takes_complete_polynomials:
                    raise Error("An ellipsoid goes with jd.Smolyak, not with a full grid.")

    takes_complete_polynomials: ClassVar[bool]

    @staticmethod
    @abc.abstractmethod
    def _grid(levels: tuple[int, ...]) -> Grid: ...

    @staticmethod
    @abc.abstractmethod
    def _points(levels: tuple[int, ...]) -> int:
        """The size of `_grid`, without building it."""

    def _size(self, levels: tuple[int, ...]) -> int:
        return (
            complete_size(len(levels), *self._complete) if self._complete else self._points(levels)
        )

    @property
    def _highest_level(self) -> int:
        return max([self.level, *dict(self._state_levels).values()])

    @property
    def _quadrature_level(self) -> int:
        return self._highest_level if self.quadrature_level is None else self.quadrature_level

    def grid_states(self, model: Model) -> tuple[str, ...]:
        return reduced(model.structure).core.states

    def is_exact(self, model: Model) -> bool:
        return not model.policies

    def finer(self) -> Self:
        return replace(
            self,
            level=self.level + 1,
            levels={name: level + 1 for name, level in self._state_levels} or None,
            quadrature_level=min(self._quadrature_level + 1, MAX_LEVEL),
        )

    def quadratic_start(self, structure: Structure) -> Self | None:
        """On a large ellipsoid, the solver of degree 2 whose solution this one starts from.

        Its steps cost about a tenth as much, so it can afford the many short stages that are needed
        where risk moves the solution far from the linear one, as with recursive preferences.
        """
        if not self._complete or self.newton_method(structure) != "newton":
            return None
        terms, _, unknowns, states = self._counts(structure)
        is_cheap = complete_size(states, 2, self._complete[1]) <= _SHARE_OF_TERMS * terms
        if not is_cheap or terms * unknowns < _QUADRATIC_START_FROM:
            return None
        assert isinstance(self.domain, Domain)
        domain, level = replace(self.domain, extra_degree=0), self._quadrature_level
        return replace(self, level=2, domain=domain, quadrature_level=level, method="newton")

    def _levels(self, structure: Structure) -> tuple[int, ...]:
        """The level of each of the grid's states."""
        reduction = reduced(structure)
        by_state, unused = by_grid_state("levels", reduction, dict(self._state_levels))
        if unused:
            states = ", ".join(reduction.core.states)
            raise ModelError(f"levels: '{unused[0]}' is not among the grid's states, {states}.")
        return tuple(by_state.get(name, self.level) for name in reduction.core.states)

    def _counts(self, structure: Structure) -> tuple[int, int, int, int]:
        """The numbers of grid points, shock nodes, unknowns at a point, and grid states."""
        axes = [self._quadrature_level] * len(structure.shocks)
        nodes = smolyak_total(axes, lambda level: _ADDED_NODES.get(level, 0))
        levels = self._levels(structure)
        return self._size(levels), nodes, unknowns_of(reduced(structure)).size, len(levels)

    def bytes_by_method(self, structure: Structure) -> dict[str, int]:
        """About how much memory one solution takes, with each `method`."""
        counts = self._counts(structure)
        dense, krylov = dense_newton.working_entries, newton_krylov.working_entries
        entries = {"newton": dense, "krylov": krylov, "iteration": krylov}
        shared = 4 * counts[1] * (len(structure.states) + len(structure.policies))
        sizes = {method: 8 * (count(*counts) + shared) for method, count in entries.items()}
        return sizes | {"newton": sizes["newton"] * (2 if self._complete else 1)}

    def newton_method(self, structure: Structure) -> str:
        """Which of "newton" and "krylov" to use. After function iteration it gives derivatives."""
        if self.method in ("newton", "krylov"):
            return self.method
        size = self._size(self._levels(structure)) * unknowns_of(reduced(structure)).size
        fits = self.bytes_by_method(structure)["newton"] <= self.memory_limit * 2**30
        most = _LEAST_SQUARES_UP_TO if self._complete else _DENSE_UP_TO
        return "newton" if size <= most and fits else "krylov"

    def most_steps(self, structure: Structure) -> int:
        """`max_iterations`, or the default of the method that solves this model."""
        method = "iteration" if self.method == "iteration" else self.newton_method(structure)
        return self.max_iterations or DEFAULTS[method][1]

    def working_bytes(self, model: Model) -> int:
        return _working_bytes(self, model.structure)

    def cost(self, model: Model) -> costs.Cost:
        """The estimated time and memory of a solution, and of its trial in a search."""
        structure, core = model.structure, reduced(model.structure).core
        terms, nodes, unknowns, _ = self._counts(structure)
        is_dense, moving = self.newton_method(structure) == "newton", terms
        if not isinstance(self.domain, Domain):
            shocks = set(map(core.shock_symbol, core.shocks))
            laws = zip(self._levels(structure), core.transitions, strict=True)
            moving = self._size(tuple(n for n, law in laws if law.expression.free_symbols & shocks))
        points = terms * (2 if self._complete and is_dense else 1)
        size = costs.Size(points, terms, moving, nodes, unknowns)
        price = costs.solution_cost(structure, core, size, is_dense)
        grid = costs.fekete_points(terms) if self._complete else 0.0
        return price._replace(preparation=price.preparation + grid)

    def repays_compiling(self, model: Model) -> bool:
        return self.cost(model).repays_compiling

    def sharding(self, model: Model) -> Sharding:
        """As many devices as the work repays and the memory allows; one for a dense Jacobian."""
        if self.method != "iteration" and self.newton_method(model.structure) == "newton":
            return Sharding()  # Its time goes into one factorisation.
        points, nodes, unknowns, _ = self._counts(model.structure)
        work = points * (nodes * points + 64 * unknowns**2)
        # What grows as the square of the points is divided. Each device holds all the rest.
        divided = 8 * newton_krylov.SQUARE_MATRICES * points**2
        room = (self.memory_limit * 2**30 - divided) / (self.working_bytes(model) - divided)
        return Sharding.over(work // _WORK_FOR_A_DEVICE, int(room))

    def check(self, model: Model) -> None:
        """Refuse a grid too large for memory, and a domain or method that this model rules out."""
        structure, limit = model.structure, self.memory_limit * 2**30
        levels, needed = self._levels(structure), self.working_bytes(model)
        if needed > limit:
            lighter = self.bytes_by_method(structure)["krylov"] <= limit
            raise SolveError(
                f"Level {self._highest_level} in {len(levels)} states has "
                f"{self._size(levels):,} points and would need about {_gigabytes(needed)} GB, "
                f"with quadrature of level {self._quadrature_level}. That is above the "
                f"memory_limit of {self.memory_limit:g} GB. Lower the level or raise the limit"
                + (", or try method='krylov'." if lighter else ".")
            )
        if self.domain == "search" and not self.chooses_domain(model):
            raise Error(
                "domain='search' needs a model with choices, no kink and no stated bounds, a level "
                "above 1 without levels=, Newton's method, and with a higher level than 3 or "
                "other options, a grid of some hundreds of points at most. Leave out domain=."
            )
        core = reduced(structure).core
        if self.method == "iteration":
            given = {core.policies[i] for i in determined(core)[1]}
            if missing := [name for name in core.policies if name not in given]:
                raise SolveError(
                    "Function iteration holds the expectations fixed, and the conditions then "
                    f"do not determine {', '.join(missing)}. Leave out method='iteration'."
                )

    def chooses_domain(self, model: Model) -> bool:
        """True if the domain is open, no bounds are stated, and the model is smooth.

        A large grid with a higher level, a method or a memory limit is solved once, without search.
        """
        reduction = reduced(model.structure)
        is_open = self.domain == "search" or (
            self.domain == "auto" and model.structure.states_are_lags
        )
        is_open = is_open and self.method != "iteration" and self.level > 1
        is_stated = self.bounds or self.pin_bounds or self.levels or model.grid_bounds
        if not is_open or is_stated or reduction.is_constrained:
            return False
        has_choices = bool(reduction.core.states and reduction.core.policies)
        is_usual = self.method == "auto" and self.memory_limit == ProjectionOptions.memory_limit
        is_usual = is_usual and self.level <= _FIRST_TRIED
        return has_choices and (is_usual or self.can_be_tried(model))

    def can_be_raised(self, model: Model) -> bool:
        return self.level < _LAST_TRIED and self.finer().can_be_tried(model, _MOST_WORK_FOR_A_LEVEL)

    def can_be_tried(self, model: Model, most_work: int = _MOST_WORK_FOR_A_CHOICE) -> bool:
        """Whether this grid can be a candidate in a search that the user did not ask for."""
        points, nodes, _, _ = self._counts(model.structure)
        fits = self.working_bytes(model) <= self.memory_limit * 2**30
        return fits and points**2 * nodes <= most_work


@functools.lru_cache(maxsize=64)  # Each call of `batch` asks.
def _working_bytes(solver: ProjectionOptions, structure: Structure) -> int:
    return solver.bytes_by_method(structure)[solver.newton_method(structure)]


def _gigabytes(count: int) -> str:
    return f"{count // 2**30:,}" if count >= 100 * 2**30 else f"{count / 2**30:.2g}"
