"""The JBendge model file: its eight sections, assembled into a Model."""

import functools
import math
from collections.abc import Callable, Collection, Mapping

import sympy
from lark import Token, Tree

from jaxdsge.errors import Error, ModelError, suggestion, warn
from jaxdsge.model import priors, symbols
from jaxdsge.model.model import Model
from jaxdsge.model.powers import positive_bases
from jaxdsge.model.structure import Structure
from jaxdsge.numerics.distributions import Distribution
from jaxdsge.readers import typeset
from jaxdsge.readers.dge_equations import ModelSpec, by_target
from jaxdsge.readers.shock_laws import LAWS, arguments_of, usual_name
from jaxdsge.readers.syntax import Statement, error_at, names_in, parse_tree, to_sympy

_DISTRIBUTION = ({"distribution"}, "NAME: NORMAL, MEAN=0, SIGMA=1;")
# Section: the kinds of statement that it takes, and an example for error messages.
_SECTIONS = {
    "$ModelSpec": ({"condition", "assignment", "definition"}, "K_f = I + (1 - delta) * K;"),
    "$Parameters": ({"assignment"}, "beta = 0.99;"),
    "$ShockDist": _DISTRIBUTION,
    "$SteadyStatesAnalytic": ({"definition"}, "A := 0;"),
    "$SteadyStateStartVals": ({"assignment"}, "K = 23;"),
    "$Priors": _DISTRIBUTION,
    "$InitDraws": _DISTRIBUTION,
    "$StatesGridBounds": ({"interval"}, "K = 20, 50;"),
}
_BY_MOMENTS: dict[str, Callable[[float, float], priors.Prior]] = {
    "NORMAL": priors.Normal,
    "BETA": priors.Beta,
    "GAMMA": priors.Gamma,
    "INV_GAMMA": priors.InverseGamma,
    "INV_GAMMA2": priors.InverseGamma2,
}
_OTHER_PROPERTY_NAMES = {"NU": "DF", "DOF": "DF"}


def parse_dge(source: str, name: str) -> Model:
    sections = _sections(source)
    spec = ModelSpec(sections["$ModelSpec"])
    analytic = spec.analytic_steady_state(sections["$SteadyStatesAnalytic"])
    calibration = _parameters(sections, spec)
    mentions = _parameter_mentions(sections["$ModelSpec"] + sections["$SteadyStatesAnalytic"])
    structural = list(dict.fromkeys([*calibration, *mentions]))
    noises, laws = spec.shocks + spec.measurement_errors, {}
    for noise, line in _named(sections["$ShockDist"], noises, "a shock in the equations").items():
        laws[noise], calibration[symbols.stderr_name(noise)] = _law_and_size(line, calibration)

    # What a prior on each name is a prior on.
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
        structure,
        calibration,
        prior_of,
        _initial_draws(sections["$InitDraws"], estimable, prior_of, calibration),
        _start_values(sections["$SteadyStateStartVals"], structure, calibration),
        _bounds(sections["$StatesGridBounds"], spec, calibration),
        _unused=frozenset(structural).difference(mentions),
        _written=functools.partial(
            typeset.dge_equations, [s.text for s in sections["$ModelSpec"]], spec.shocks
        ),
    ).with_distributions(laws)


def _sections(source: str) -> dict[str, list[Statement]]:
    sections: dict[str, list[Statement]] = {section: [] for section in _SECTIONS}
    spelled = {section.lower(): section for section in _SECTIONS}
    section = None
    for item in parse_tree("dge.lark", source).children:
        if isinstance(item, Token):
            if item.lower() not in spelled:
                raise error_at(
                    item.line, f"'{item}' is not a section.{suggestion(item, _SECTIONS)}"
                )
            section = spelled[item.lower()]
            continue
        statement = Statement.of(item, source)
        if section is None:
            raise statement.error("this stands before the first section. Begin with $ModelSpec.")
        kinds, example = _SECTIONS[section]
        if statement.kind not in kinds:
            raise statement.error(
                f"'{statement.text}' does not belong under {section}, "
                f"whose statements look like '{example}'"
            )
        sections[section].append(statement)
    if not sections["$ModelSpec"]:
        raise ModelError("The model has no equations: a $ModelSpec section is required.")
    return sections


def _number(tree: Tree, parameters: Mapping[str, float]) -> float:
    def resolve(token: Token) -> sympy.Expr:
        if token != "e" and token not in parameters:
            raise error_at(token.line, f"'{token}' has no value at this point.")
        return sympy.E if token == "e" else sympy.Float(parameters[token])

    value = complex(to_sympy(tree, resolve))
    if value.imag or not math.isfinite(value.real):
        raise error_at(tree.meta.line, "this is not a finite real number.")
    return value.real


def _named(
    statements: list[Statement], allowed: Collection[str], role: str
) -> dict[str, Statement]:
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
        values[name] = _number(statement.parts[1], values)
    return values


def _require_values(
    sections: dict[str, list[Statement]], mentions: dict[str, Token], known: list[str]
) -> None:
    """Catch misspelt parameters. A file with no $Parameters leaves every value to `params`."""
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


def _property_names(statement: Statement) -> list[str]:
    names = (item.children[0].upper() for item in statement.parts[2:])
    return [_OTHER_PROPERTY_NAMES.get(name, name) for name in names]


def _properties(
    statement: Statement, kind: str, wanted: list[str], parameters: Mapping[str, float]
) -> list[float]:
    given, properties = _property_names(statement), statement.parts[2:]
    if sorted(given) != sorted(wanted):
        raise statement.error(
            f"{kind} takes {', '.join(wanted[:-1])} and {wanted[-1]}, "
            f"but was given {', '.join(given) or 'nothing'}."
        )
    return [_number(properties[given.index(key)].children[1], parameters) for key in wanted]


def _distribution(statement: Statement, parameters: Mapping[str, float]) -> priors.Prior:
    written = statement.parts[1]
    kind = written.upper().replace("INVERSE", "INV").replace("INVGAMMA", "INV_GAMMA")
    if kind != "UNIFORM" and kind not in _BY_MOMENTS:
        hint = suggestion(written, ["UNIFORM", *_BY_MOMENTS])
        raise statement.error(f"'{written}' is not a distribution for a prior.{hint}")
    wanted = ["LBOUND", "UBOUND"] if kind == "UNIFORM" else ["MEAN", "SIGMA"]
    arguments = _properties(statement, kind, wanted, parameters)
    try:
        return priors.Uniform(*arguments) if kind == "UNIFORM" else _BY_MOMENTS[kind](*arguments)
    except ValueError as problem:
        raise statement.error(f"{statement.parts[0]}: {problem}.") from None


def _law_and_size(
    statement: Statement, parameters: Mapping[str, float]
) -> tuple[Distribution, float]:
    name, written, *properties = statement.parts
    kind = usual_name(written)
    if kind not in LAWS:
        *others, last = LAWS
        raise statement.error(
            f"shocks must be {', '.join(others)} or {last}, and {name} is {written}."
        )
    if kind == "UNIFORM" and {"LBOUND", "UBOUND"}.intersection(_property_names(statement)):
        lower, upper = _properties(statement, kind, ["LBOUND", "UBOUND"], parameters)
        if lower > upper:
            raise statement.error(f"the LBOUND of {name} is above its UBOUND.")
        mean, sd, shape = (lower + upper) / 2, (upper - lower) / math.sqrt(12), list[float]()
        centred = "LBOUND = -UBOUND"
    else:
        wanted = ["MEAN", "SIGMA", *map(str.upper, arguments_of(kind))]
        (mean, sd, *shape), centred = _properties(statement, kind, wanted, parameters), "MEAN=0"
    if mean != 0:
        raise statement.error(f"{name} must have {centred}. Add the {mean:g} in its equation.")
    if sd < 0:
        raise statement.error(f"the SIGMA of {name} is negative.")
    for key, item in zip(_property_names(statement), properties, strict=True):
        if names_in(item) and key.lower() in arguments_of(kind):
            raise statement.error(f"{key} must be a number: it cannot follow a parameter.")
        if names_in(item):
            raise statement.error(
                f"{key} must be a number. The size becomes the parameter 'stderr {name}'. "
                f"To tie it to another parameter, set SIGMA=1 and multiply {name} in its equation."
            )
    try:
        return LAWS[kind](*shape), sd
    except Error as problem:
        raise statement.error(f"{name}: {problem}") from None


def _priors(
    statements: list[Statement], estimable: dict[str, str], parameters: Mapping[str, float]
) -> dict[str, priors.Prior]:
    result = {}
    for name, statement in _named(statements, estimable, "a parameter, shock or state").items():
        result[estimable[name]] = prior = _distribution(statement, parameters)
        if prior.lower == prior.upper:
            raise statement.error(f"the prior of {name} has no width. To fix it, drop the prior.")
    return result


def _initial_draws(
    statements: list[Statement],
    estimable: dict[str, str],
    prior_of: Mapping[str, priors.Prior],
    parameters: Mapping[str, float],
) -> dict[str, priors.Prior]:
    estimated = [name for name, parameter in estimable.items() if parameter in prior_of]
    result = {}
    for name, statement in _named(statements, estimated, "a name with a prior").items():
        draws, prior = _distribution(statement, parameters), prior_of[estimable[name]]
        if draws.upper <= prior.lower or draws.lower >= prior.upper:
            raise statement.error(f"the initial draws of {name} do not lie inside its prior.")
        result[estimable[name]] = draws
    return result


def _start_values(
    statements: list[Statement], structure: Structure, parameters: Mapping[str, float]
) -> dict[str, float]:
    found = _named(statements, structure.states + structure.policies, "a state or a policy")
    values = {name: _number(statement.parts[1], parameters) for name, statement in found.items()}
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
        lower, upper = (_number(part, parameters) for part in statement.parts[1:])
        if lower >= upper:
            raise statement.error(f"the lower bound of {name} must be below its upper bound.")
        bounds[name] = (lower, upper)
    return bounds
