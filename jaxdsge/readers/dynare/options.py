"""What the first stoch_simul and estimation commands ask for."""

import sympy

from jaxdsge.model import symbols
from jaxdsge.model.run_defaults import FileOptions
from jaxdsge.readers.dynare.expressions import expression
from jaxdsge.readers.dynare.script import Script
from jaxdsge.readers.dynare.statements import Piece, Statement
from jaxdsge.readers.dynare.workspace import UnknownValue

_TAKEN = {
    "stoch_simul": "order periods irf pruning",
    "estimation": """order datafile xls_sheet first_obs nobs presample prefilter lik_init
        diffuse_filter loglinear logdata xls_range last_obs mode_file mh_replic""",
}
# They switch off output that is never made here.
_QUIET = "nograph nodisplay noprint nomoments nocorr nofunctions nodecomposition nodiagnostic"
_OTHER_MODEL = ("partial_information",)
_OTHER_LIKELIHOOD = (
    "loglinear",
    "logdata",
    "dsge_var",
    "endogenous_prior",
    "xls_range",
    "last_obs",
)
_DATA_SUFFIXES = (".m", ".mat", ".xls", ".xlsx", ".csv")


def run_defaults(script: Script) -> FileOptions:
    """Also records, in the script, the options that are skipped or rule out the likelihood."""
    first, estimation = script.first_command, script.estimation
    if first is None:
        return FileOptions()
    for command in [first] if estimation in (None, first) else [first, estimation]:
        assert command is not None
        _sort_options(script, command)
    simulation = first if first.keyword == "stoch_simul" else None
    options = script.sample_options | (estimation.options if estimation else {})

    def count(command: Statement | None, name: str) -> int | None:
        given = options if command is estimation else command.options if command else {}
        if command is None or name not in given:
            return None
        try:
            return int(script.workspace.number(command.whole.part(given[name] or "1")))
        except UnknownValue:
            raise command.whole.error(
                f"{name}={given[name]} is not supported: give a number."
            ) from None

    def order(command: Statement) -> int:
        return count(command, "order") or (2 if command is simulation and not script.linear else 1)

    def row(name: str) -> int | str | None:
        return int(options[name]) if options.get(name, "").isdigit() else options.get(name)

    def trend(piece: Piece) -> tuple[str, sympy.Expr]:
        name = piece.flat.partition("(")[0].strip()
        tree = piece.after(len(name)).tree()
        return name, expression(tree, lambda n: symbols.current(str(n)), lambda *_: None)

    mode_file = options.get("mode_file")
    data_file, sheet = options.get("datafile"), options.get("xls_sheet")
    return FileOptions(
        solve_order=order(first),
        estimate_order=order(estimation or first),
        periods=count(simulation, "periods") or None,
        irf_periods=count(simulation, "irf") or None,
        data_file=data_file and script.folder.locate(data_file, _DATA_SUFFIXES),
        sheet=int(sheet) - 1 if sheet and sheet.isdigit() else sheet,
        first_obs=row("first_obs"),
        last_obs=row("last_obs"),
        xls_range=options.get("xls_range"),
        nobs=count(estimation, "nobs"),
        presample=count(estimation, "presample") or 0,
        prefilter=bool(count(estimation, "prefilter")),
        logdata=bool(count(estimation, "logdata")),
        loglinear=bool(count(estimation, "loglinear")),
        lik_init=3 if "diffuse_filter" in options else count(estimation, "lik_init") or 1,
        observation_trends=tuple(map(trend, script.trends)),
        mode_file=mode_file and script.folder.locate(mode_file, [".mat"]),
        mh_replic=count(estimation, "mh_replic"),
        tuning=tuple(
            n
            for n in (estimation.options if estimation else ())
            if n not in _TAKEN["estimation"].split() + _QUIET.split()
        ),
    )


def _sort_options(script: Script, command: Statement) -> None:
    keyword, line = command.keyword, command.whole.line
    skipped = [n for n in command.options if n not in _TAKEN[keyword].split() + _QUIET.split()]
    for name in skipped:
        if name in _OTHER_MODEL:
            raise command.whole.error(f"{keyword}({name}) changes the model, and is not supported.")
        if keyword == "estimation" and name in _OTHER_LIKELIHOOD:
            script.no_likelihood = f"line {line}: estimation({name}) is not supported."
    if skipped and keyword != "estimation":
        script.skip(f"{keyword}'s options {', '.join(skipped)}", line)
    if command.rest.flat:
        script.skip(f"{keyword}'s list of variables", line)
