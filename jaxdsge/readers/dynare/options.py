"""What the first stoch_simul and estimation commands ask for."""

from jaxdsge.model.run_defaults import RunDefaults
from jaxdsge.readers.dynare.script import Script
from jaxdsge.readers.dynare.statements import Statement
from jaxdsge.readers.dynare.workspace import UnknownValue

_TAKEN = {
    "stoch_simul": "order periods irf pruning",
    "estimation": """order datafile xls_sheet first_obs nobs presample prefilter lik_init
        diffuse_filter""",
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


def run_defaults(script: Script) -> RunDefaults:
    """Also records, in the script, the options that are skipped or rule out the likelihood."""
    first, estimation = script.first_command, script.estimation
    if first is None:
        return RunDefaults()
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

    for name in ("first_obs", "nobs"):
        if estimation and not options.get(name, "1").isdigit():
            line, value = estimation.whole.line, options.pop(name)
            script.no_likelihood = (
                f"line {line}: {name}={value} is not supported: give one row number."
            )
    start = "diffuse_filter" if "diffuse_filter" in options else None
    if count(estimation, "lik_init") not in (None, 1):
        start = f"lik_init={options['lik_init']}"
    data_file, sheet = options.get("datafile"), options.get("xls_sheet")
    return RunDefaults(
        solve_order=order(first),
        estimate_order=order(estimation or first),
        periods=count(simulation, "periods") or None,
        irf_periods=count(simulation, "irf") or None,
        data_file=data_file and script.folder.locate(data_file, _DATA_SUFFIXES),
        sheet=int(sheet) - 1 if sheet and sheet.isdigit() else sheet,
        first_obs=count(estimation, "first_obs") or 1,
        nobs=count(estimation, "nobs"),
        presample=count(estimation, "presample") or 0,
        prefilter=bool(count(estimation, "prefilter")),
        unsupported_start=start,
    )


def _sort_options(script: Script, command: Statement) -> None:
    keyword, line = command.keyword, command.whole.line
    skipped = [n for n in command.options if n not in _TAKEN[keyword].split() + _QUIET.split()]
    for name in skipped:
        if name in _OTHER_MODEL:
            raise command.whole.error(f"{keyword}({name}) changes the model, and is not supported.")
        if keyword == "estimation" and name in _OTHER_LIKELIHOOD:
            script.no_likelihood = f"line {line}: estimation({name}) is not supported."
    if skipped:
        script.skip(f"{keyword}'s options {', '.join(skipped)}", line)
    if command.rest.flat:
        script.skip(f"{keyword}'s list of variables", line)
