"""The JBendge model file: its eight sections, assembled into a Model."""

import functools
from collections.abc import Collection, Mapping

from lark import Token, Tree

from jaxdsge.errors import suggestion, warn
from jaxdsge.model import priors, symbols
from jaxdsge.model.calibration import Calibration
from jaxdsge.model.model import Model
from jaxdsge.model.powers import positive_bases
from jaxdsge.model.structure import Structure
from jaxdsge.readers import typeset
from jaxdsge.readers.dge.distributions import law_and_size, prior_in
from jaxdsge.readers.dge.equations import ModelSpec
from jaxdsge.readers.dge.roles import by_target
from jaxdsge.readers.dge.statements import Statement, number, sections_of
from jaxdsge.readers.syntax import error_at, names_in


def parse_dge(source: str, name: str) -> Model:
    """Build the model `name` from the text of a JBendge file."""
    sections = sections_of(source)
    spec = ModelSpec(sections["$ModelSpec"])
    analytic = spec.analytic_steady_state(sections["$SteadyStatesAnalytic"])
    calibration = _parameters(sections, spec)
    mentions = _parameter_mentions(sections["$ModelSpec"] + sections["$SteadyStatesAnalytic"])
    structural = list(dict.fromkeys([*calibration, *mentions]))
    noises, laws = spec.shocks + spec.measurement_errors, {}
    for noise, line in _named(sections["$ShockDist"], noises, "a shock in the equations").items():
        laws[noise], calibration[symbols.stderr_name(noise)] = law_and_size(line, calibration)

    # The parameter that a prior on each name refers to: for a shock, its standard deviation.
    estimable = {parameter: parameter for parameter in structural}
    estimable |= {shock: symbols.stderr_name(shock) for shock in noises}
    estimable |= {state: symbols.initial_name(state) for state in spec.states}
    prior_of = _priors(sections["$Priors"], estimable, calibration)
    initial = [estimable[state] for state in spec.states if estimable[state] in prior_of]
    calibration |= {parameter: prior_of[parameter].mean for parameter in initial}

    conditions, expectations = spec.conditions(), spec.expectation_equations()
    transitions, (measurements, loadings) = spec.transitions(), spec.measurements()
    _require_values(sections, mentions, [*calibration, *prior_of])
    structure = Structure(
        conditions=conditions,
        expectations=expectations,
        transitions=transitions,
        measurements=measurements,
        euler_errors=spec.euler_errors(),
        definitions=spec.reported_definitions(),
        analytic_steady_state=analytic,
        policies=tuple(spec.policies),
        shocks=tuple(spec.shocks),
        measurement_errors=tuple(spec.measurement_errors),
        error_loadings=loadings,
        parameters=(*structural, *map(symbols.stderr_name, noises), *initial),
        positive=positive_bases(
            (e.expression for e in conditions + expectations + transitions + measurements),
            {symbols.current(parameter): value for parameter, value in calibration.items()},
        ),
    )
    return Model(
        name,
        Calibration(structure, calibration, unused=frozenset(structural).difference(mentions)),
        prior_of,
        initial_draws=_initial_draws(sections["$InitDraws"], estimable, prior_of, calibration),
        steady_state_guess=_start_values(sections["$SteadyStateStartVals"], structure, calibration),
        grid_bounds=_bounds(sections["$StatesGridBounds"], spec, calibration),
        typeset=functools.partial(
            typeset.dge_equations, [s.text for s in sections["$ModelSpec"]], spec.shocks
        ),
    ).with_distributions(laws)


def _named(
    statements: list[Statement], allowed: Collection[str], role: str
) -> dict[str, Statement]:
    """The statements by the name on their left, which must be among `allowed`."""
    found = by_target(statements)
    for name, statement in found.items():
        if name not in allowed:
            raise statement.error(f"'{name}' is not {role}.{suggestion(name, allowed)}")
    return found


def _parameter_mentions(statements: list[Statement]) -> dict[str, Token]:
    """The first mention of each parameter."""
    defined = {"e"}.union(*(names_in(s.parts[0]) for s in statements if s.kind == "definition"))
    mentions: dict[str, Token] = {}
    for statement in statements:
        for token in names_in(statement.parts[-1]):
            if token[0].islower() and token not in defined:
                mentions.setdefault(str(token), token)
    return mentions


def _parameters(sections: dict[str, list[Statement]], spec: ModelSpec) -> dict[str, float]:
    values: dict[str, float] = {}
    for name, statement in by_target(sections["$Parameters"]).items():
        if name[0].isupper():
            raise statement.error(f"'{name}' cannot be a parameter: those start in lower case.")
        if name in spec.definitions:
            raise statement.error(f"'{name}' is already defined under $ModelSpec.")
        values[name] = number(statement.parts[1], values)
    return values


def _require_values(
    sections: dict[str, list[Statement]], mentions: dict[str, Token], known: list[str]
) -> None:
    """Refuse parameters without a value, and warn of unused ones: both suggest a misspelling.

    A file with no $Parameters leaves every value to `params`.
    """
    assigned = by_target(sections["$Parameters"])
    for name, token in mentions.items():
        if assigned and name not in known:
            hint = suggestion(name, assigned)
            raise error_at(token.line, f"parameter '{name}' has no value under $Parameters.{hint}")
    used: set[str] = set()
    for statements in sections.values():
        for statement in statements:
            right_sides = statement.parts if statement.kind == "condition" else statement.parts[1:]
            used.update(*(names_in(part) for part in right_sides if isinstance(part, Tree)))
    for name, statement in assigned.items():
        if name not in used:
            warn(f"line {statement.line}: the parameter '{name}' is not used by any equation.")


def _priors(
    statements: list[Statement], estimable: dict[str, str], parameters: Mapping[str, float]
) -> dict[str, priors.PriorDistribution]:
    result = {}
    for name, statement in _named(statements, estimable, "a parameter, shock or state").items():
        result[estimable[name]] = prior = prior_in(statement, parameters)
        if prior.lower == prior.upper:
            raise statement.error(f"the prior of {name} has no width. To fix it, drop the prior.")
    return result


def _initial_draws(
    statements: list[Statement],
    estimable: dict[str, str],
    prior_of: Mapping[str, priors.PriorDistribution],
    parameters: Mapping[str, float],
) -> dict[str, priors.PriorDistribution]:
    estimated = [name for name, parameter in estimable.items() if parameter in prior_of]
    result = {}
    for name, statement in _named(statements, estimated, "a name with a prior").items():
        draws, prior = prior_in(statement, parameters), prior_of[estimable[name]]
        if draws.upper <= prior.lower or draws.lower >= prior.upper:
            raise statement.error(f"the initial draws of {name} do not lie inside its prior.")
        result[estimable[name]] = draws
    return result


def _start_values(
    statements: list[Statement], structure: Structure, parameters: Mapping[str, float]
) -> dict[str, float]:
    found = _named(statements, structure.states + structure.policies, "a state or a policy")
    values = {name: number(statement.parts[1], parameters) for name, statement in found.items()}
    unneeded = [e.name for e in structure.analytic_steady_state if e.name in found]
    if unneeded:
        listed = ", ".join(f"{name} (line {found[name].line})" for name in unneeded)
        warn(f"The steady state is analytic, so no start value is used for {listed}.")
    return values


def _bounds(
    statements: list[Statement], spec: ModelSpec, parameters: Mapping[str, float]
) -> dict[str, tuple[float, float]]:
    bounds = {}
    for name, statement in _named(statements, spec.states, "a state").items():
        lower, upper = (number(part, parameters) for part in statement.parts[1:])
        if lower >= upper:
            raise statement.error(f"the lower bound of {name} must be below its upper bound.")
        bounds[name] = (lower, upper)
    return bounds
