"""From the statements before a deterministic simulation to its `Scenario`."""

from collections.abc import Callable, Mapping

from jaxdsge.errors import ModelError
from jaxdsge.model import symbols
from jaxdsge.model.model import Model
from jaxdsge.readers.dynare import manual
from jaxdsge.readers.dynare.declarations import Declarations
from jaxdsge.readers.dynare.model_edits import tags_of
from jaxdsge.readers.dynare.script import history, refusals
from jaxdsge.readers.dynare.script.memory import Memory, real
from jaxdsge.readers.dynare.script.options import Options
from jaxdsge.readers.dynare.script.runner import Script
from jaxdsge.readers.dynare.script.settings import Command
from jaxdsge.readers.dynare.script.values import shock_means
from jaxdsge.readers.matlab.values import Unknown
from jaxdsge.readers.scenario import Point, Scenario
from jaxdsge.readers.syntax import error_at

_WITHOUT_LMMCP = "As in Dynare, the mcp tags are ignored, since the solver lacks the option lmmcp."
_PERIOD_0 = "As in Dynare, a shock's value for period 0 has no effect. Give it in histval."


def from_steady_state(
    declared: Declarations, command: Command, model: Model, _: Callable
) -> Scenario:
    """The scenario that starts and ends at the steady state.

    It serves a file with no simulation and no endval, whose initval holds only guesses.
    """
    _require_known_paths(command)
    own = Point(model)
    return _scenario(declared, command, model, own, own, [])


def of_command(
    script: Script,
    command: Command,
    model: Model,
    model_at: Callable[[Command], Model],
) -> Scenario:
    """The scenario of a solver command, or of the end of a file that has only an endval.

    The two ends and the shocks are those in force at the last setup, and the parameters are those
    of `model`, which is the solver's. `model_at` builds the model at an earlier command. As in
    Dynare, a file with steady-state code ends at that code's values, whatever endval says.
    """
    declared, settings = script.declared, command.settings
    setup = command if settings.setup_place is None else script.commands[settings.setup_place]
    if command.statement and (reason := refusals.of_command(declared, command)):
        raise error_at(command.line, reason)
    if setup.statement and (reason := refusals.of_command(declared, setup)):
        raise error_at(setup.line, reason)
    if command.name == "perfect_foresight_solver" and setup is command:
        raise error_at(command.line, "perfect_foresight_solver needs a setup before it.")
    _require_known_paths(command)
    if setup.statement and not Options(declared, setup).is_set("periods"):
        raise error_at(setup.line, f"{setup.name} needs the option periods.")
    if _inputs(setup)[1] != _inputs(command)[1]:
        raise error_at(command.line, "the shocks' levels have changed since the setup.")

    has_formulas = bool(declared.steady_formulas or model.structure.steady_function)
    if setup is not command and _reads_steady_state(model):
        if has_formulas:  # The setup has computed the steady state itself.
            has_moved = settings.steady_place != settings.setup_place and _inputs(setup) != _inputs(
                command
            )
        else:
            has_moved = _field(setup, "oo_", "steady_state") != _field(
                command, "oo_", "steady_state"
            )
        if has_moved:
            raise error_at(
                command.line,
                "the levels that steady_state() reads have changed since the setup. Repeat "
                "perfect_foresight_setup before the solver.",
            )

    def steady(at: Command) -> Model:
        same = _inputs(at) == _inputs(command) and at.settings.guesses == settings.guesses
        return model if same and has_formulas else model_at(at)

    def point(at: Command) -> Point:
        """The levels in oo_.steady_state. Those that `steady` set stay tied to its model."""
        memory, found, given = Memory(declared, at.state), at.settings.from_steady, {}
        for name in declared.variables:
            level = memory.get(name)
            if name in found and (level is found[name] or level == found[name]):
                continue
            if isinstance(level := real(level, None), Unknown):
                raise ModelError(f"The path needs a level for {name} that is not known: {level}.")
            given[name] = level
        place = at.settings.steady_place if len(given) < len(declared.variables) else None
        return Point(None if place is None else steady(script.commands[place]), given)

    is_steady = has_formulas or Options(declared, setup).is_set("endval_steady")
    end = Point(steady(setup)) if is_steady else point(setup)
    initial = setup.settings.before_endval
    start = point(initial) if initial and setup.settings.history is None else end
    is_bounded = Options(declared, command).keeps_bounds
    trees = (tree for _, tree in declared.equations)
    has_tags = any("mcp" in tags_of(t) or any(t.find_data("complementarity")) for t in trees)
    notices = [_WITHOUT_LMMCP] * (has_tags and not is_bounded)
    return _scenario(declared, setup, model, start, end, notices)


def _require_known_paths(command: Command) -> None:
    if reason := command.settings.no_foresight or command.settings.edited_paths:
        raise ModelError(reason)


def _reads_steady_state(model: Model) -> bool:
    structure = model.structure
    levels = set(map(symbols.steady, structure.policies))
    equations = structure.conditions + structure.expectations
    return any(levels & equation.expression.free_symbols for equation in equations)


def _field(command: Command, struct: str, name: str) -> str:
    """An array in one of Dynare's structs, as a text that can be compared."""
    fields = command.state.globals[struct]
    value = fields.get(name) if isinstance(fields, dict) else None
    return repr(getattr(value, "tolist", lambda: None)())


def _inputs(command: Command) -> tuple[object, ...]:
    """The parameters, and then the levels of varexo and varexo_det, in comparable form."""
    places = ("M_", "params"), ("oo_", "exo_steady_state"), ("oo_", "exo_det_steady_state")
    return tuple(_field(command, *place) for place in places)


def _scenario(
    declared: Declarations,
    setup: Command,
    model: Model,
    start: Point,
    end: Point,
    notices: list[str],
) -> Scenario:
    """Complete the scenario with the shocks' paths, the lags and the number of periods."""
    settings, structure = setup.settings, model.structure
    means = shock_means(Memory(declared, setup.state))
    initial = shock_means(Memory(declared, (settings.before_endval or setup).state))
    for name in declared.deterministic:
        if initial.get(name) != means.get(name) or any(
            p.shock == name for p in settings.deterministic_shocks
        ):
            raise ModelError(f"As in Dynare, '{name}' must be a varexo to move in a simulation.")
    lags = history.histval(settings, structure, declared, means)
    if isinstance(lags, str):
        raise ModelError(lags)
    if lags is None:
        stems = {state: state.partition("(")[0] for state in structure.states}
        if initial != means and any(stem.startswith("expectation ") for stem in stems.values()):
            raise ModelError("An expectation from before period 1 is not known if shocks change.")
        lags = tuple(
            (state, initial.get(stem, 0.0) - means.get(stem, 0.0))
            for state, stem in stems.items()
            if stem in declared.shocks and state != stem
        )
    shocks = _shock_levels(setup, means)
    if any(
        isinstance(path.given, dict) and 0 in path.given for path in settings.deterministic_shocks
    ):
        notices = [*notices, _PERIOD_0]
    options = Options(declared, setup)
    periods = options.count("periods") if setup.name in ("", *manual.SETUPS) else None
    if options.refusals:
        raise ModelError(options.refusals[0])
    notice = " ".join(notices) or None
    return Scenario(model, start, end, periods or None, means, dict(lags), shocks, notice)


def _shock_levels(setup: Command, means: Mapping[str, float]) -> dict[str, dict[int, float] | str]:
    """Each shock's levels by period, or the reason why they are not known.

    A later block overwrites an earlier one, and mshocks multiplies what is there by then.
    """
    found: dict[str, dict[int, float] | str] = {}
    for path in setup.settings.deterministic_shocks:
        levels = found.setdefault(path.shock, {})
        if isinstance(path.given, str):
            found[path.shock] = path.given
        elif isinstance(levels, dict):
            mean = means.get(path.shock, 0.0)
            for period, number in path.given.items():
                levels[period] = number * levels.get(period, mean) if path.multiplies else number
            levels.pop(0, None)  # Dynare reads a lagged shock from an auxiliary variable instead.
    return found
