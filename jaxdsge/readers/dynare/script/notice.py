"""The one warning that lists what a file holds and is not followed."""

from jaxdsge.errors import warn
from jaxdsge.readers.dynare import manual
from jaxdsge.readers.dynare.script.options import Options
from jaxdsge.readers.dynare.script.runner import FOR_ESTIMATION, STOCHASTIC, Script
from jaxdsge.readers.dynare.script.settings import Command
from jaxdsge.readers.dynare.statements import Statement

# These options switch off output that is never made here, so they need no notice.
QUIET = frozenset(
    "nograph nodisplay noprint nomoments nocorr nofunctions nodecomposition nodiagnostic".split()  # noqa: SIM905
)
# The options that a loaded model holds. The others in the manual's table are for `jaxdsge run`.
_IN_MODEL = {
    "steady": manual.TABLE["steady"].followed - {"solve_algo"},
    "stoch_simul": frozenset(("order", "periods", "irf", "pruning")),
    "estimation": manual.TABLE["estimation"].followed
    - {"mode_compute", "smoother", "conf_sig", "load_mh_file"}
    - {"mh_posterior_mode_estimation", "posterior_sampling_method"},
}
_IMPLIED = ("parameter_set", "smoother")  # fields that calib_smoother sets unasked
_OF_A_SIMULATION = ("histval", *manual.SETUPS, *manual.SIMULATIONS)
_MOST_RUNS = 8  # ranges of lines that one list shows
_LATER = {"=": "parameter values", **{k: k for k in ("shocks", "initval", *STOCHASTIC)}}


def unfollowed_options(script: Script, command: Command) -> list[str]:
    """The options that a loaded model ignores: the command's own, and any that MATLAB set."""
    followed = _IN_MODEL.get(command.name, frozenset()) | QUIET
    names = [name for name in command.options if name not in followed]
    if command.name in STOCHASTIC:
        written = (statement.options for statement in script.declared.statements)
        known = QUIET.union(*_IN_MODEL.values(), *written, manual.FIELDS.followed, _IMPLIED)
        fields = Options(script.declared, command).changed()
        names += [f"options_.{name}" for name in fields if name not in known]
    return names


def left_out(script: Script) -> list[str]:
    """What a run of the whole file does not follow, apart from its commands."""
    blocks = {"MATLAB code": list(script.skipped_matlab)} | script.skipped
    for command in script.commands:
        entry = manual.TABLE[command.name]
        if entry.kind == "block" and (
            entry.status != manual.FOLLOWED or entry.refused & command.options.keys()
        ):
            blocks[command.name] = [*blocks.get(command.name, ()), command.line]
    return [f"{what} ({_line_list(lines)})" for what, lines in blocks.items() if lines]


def give_notice(script: Script, remarks: list[str], estimating: bool) -> None:
    """Warn once of all that loading the model has skipped, and add the `remarks`.

    When `estimating`, whatever only tunes Dynare or reports goes into one short sentence.
    """
    skipped = {"MATLAB code": list[int]()} | script.skipped
    tuning, reporting = list[str](), list[int]()
    estimation = script.first("estimation")

    def skip(what: str, line: int, only_reports: bool) -> None:
        (reporting if estimating and only_reports else skipped.setdefault(what, [])).append(line)

    for line, only_reports in script.skipped_matlab.items():
        skip("MATLAB code", line, only_reports)
    commands = {command.statement: command for command in reversed(script.commands)}
    # `jd.perfect_foresight` follows the first simulation, and a likelihood follows occbin_setup.
    simulation = script.first(*manual.SIMULATIONS)
    before = script.commands[: script.commands.index(simulation) + 1] if simulation else []
    followed = [each for each in before if each.name in _OF_A_SIMULATION]
    followed += [each for each in script.commands if estimating and each.name == "occbin_setup"]
    is_late = False
    for statement in script.declared.statements:
        keyword, line = statement.keyword, statement.whole.line
        command, ran = commands.get(statement), statement in script.run_early
        if keyword in ("", "verbatim"):
            for piece in _pieces(statement) if is_late else []:
                skip("MATLAB code", piece, True)
        elif command and (
            command in (script.chosen, estimation) or (ran and _finds_steady(keyword))
        ):
            names = unfollowed_options(script, command)
            if estimating:
                tuning += names
            else:
                if names:
                    skip(f"{keyword}'s options {', '.join(names)}", line, True)
                if command.variables and command is not estimation:
                    skip(f"{keyword}'s list of variables", line, True)
        elif ran:
            if command and command not in followed:
                where = ", but for start='histval'" * (keyword == "histval")
                skip(keyword + where, line, True)
        elif keyword in FOR_ESTIMATION and statement in script.run_late:
            continue
        elif is_late:
            skip(f"later {_LATER[keyword]}" if keyword in _LATER else keyword, line, True)
        else:
            skip("a branch not taken", line, False)
        is_late |= command is not None and command is script.chosen
    parts = [f"{what} ({_line_list(lines)})" for what, lines in skipped.items() if lines]
    sentences = [f"Skipped: {'; '.join(parts)}."] if parts else []
    if script.chosen and any(what.startswith("later ") for what in skipped):
        sentences.append(
            f"Values stand as at the {script.chosen.name} on line {script.chosen.line}."
        )
    if listed := [*dict.fromkeys(tuning), *[_line_list(reporting)] * bool(reporting)]:
        sentences.append(
            "Skipped, since they only tune Dynare's own optimiser and sampler, report, or come "
            f"after the estimation: {', '.join(listed)}."
        )
    if sentences := [*sentences, *dict.fromkeys(script.remarks + remarks)]:
        warn(" ".join(sentences))


def _finds_steady(keyword: str) -> bool:
    return keyword in ("steady", "check", "resid")


def _pieces(statement: Statement) -> list[int]:
    return [piece.line for piece in statement.body or [statement.whole]]


def _line_list(lines: list[int]) -> str:
    """Write line numbers as ranges, such as 'lines 3, 10-42'."""
    runs: list[list[int]] = []
    for line in sorted(lines, key=lambda line: (getattr(line, "file", ""), line)):
        same_file = runs and getattr(line, "file", "") == getattr(runs[-1][0], "file", "")
        if same_file and line - runs[-1][-1] <= 1:
            runs[-1].append(line)
        else:
            runs.append([line])
    shown = [f"{run[0]}" if run[0] == run[-1] else f"{int(run[0])}-{run[-1]}" for run in runs]
    if len(shown) > _MOST_RUNS:
        shown[_MOST_RUNS - 2 :] = [f"and more, up to {runs[-1][-1]}"]
    return f"line{'s' * (len(set(lines)) > 1)} {', '.join(shown)}"
