"""Why a statement cannot be carried out: what it is, an option in force, or an earlier one."""

from jaxdsge.errors import suggestion
from jaxdsge.readers.dynare import manual
from jaxdsge.readers.dynare.declarations import Declarations
from jaxdsge.readers.dynare.script.options import Options
from jaxdsge.readers.dynare.script.settings import Command
from jaxdsge.readers.matlab.values import Unknown

_ENTRIES = [entry for entry in manual.TABLE.values() if entry.status == manual.FOLLOWED]
_KNOWN = manual.FIELDS.options.union(*(entry.options for entry in _ENTRIES))


def of_command(declared: Declarations, command: Command) -> str | None:
    """Why a command cannot be carried out, or None.

    Whether it has the parameters, data or history that it needs is checked where those are used.
    """
    entry = manual.TABLE[command.name]
    if entry.status == manual.REFUSED:
        return f"It is not supported ({entry.subject})."
    if entry.status == manual.HARMLESS:
        return unknown_option(command)
    if command.doubt is not None:
        return f"It depends on the condition on line {command.doubt}, which cannot be computed."
    fields = frozenset(["occbin"] if command.name == "occbin_solver" else [])
    return command.settings.no_commands or of_options(declared, command, command.name, fields)


def unknown_option(command: Command) -> str | None:
    known = manual.TABLE[command.name].options
    for name in command.options:
        if name not in known:
            return f"{command.name} has no option '{name}'.{suggestion(name, sorted(known))}"
    return None


def of_likelihood(declared: Declarations, command: Command) -> str | None:
    """Why the likelihood at a command cannot be evaluated, or None.

    A smoother is held to the options of estimation, since it reads those that one has left.
    """
    if "dsge_prior_weight" in declared.parameters:
        return "The parameter dsge_prior_weight asks for a DSGE-VAR, which is not supported."
    if declared.folder.has(restrictions := f"{declared.name}_prior_restrictions.m"):
        return (
            f"{restrictions} changes the prior, and is not supported. To estimate without it, move "
            "it away from the model."
        )
    reader = command.name if command.name == "method_of_moments" else "estimation"
    reason = of_options(declared, command, reader, manual.FIELDS.refused)
    reason = reason or (command.settings.no_commands if command.statement else None)
    return command.settings.no_likelihood or (reason and f"line {command.line}: {reason}")


def of_options(
    declared: Declarations, command: Command, reader: str, fields: frozenset[str] = frozenset()
) -> str | None:
    """Why the options in force cannot be followed, or None.

    They are judged by the table's entry for the command `reader`. The `fields` of options_ are
    refused too.
    """
    if command.statement and (reason := unknown_option(command)):
        return reason
    entry, options = manual.TABLE[reader], Options(declared, command)
    for name, value in options.changed().items():
        if name not in _KNOWN and command.statement:
            return f"options_.{name} is set, and it is not known what that would change."
        if name in entry.refused | fields and options.is_set(name):
            return f"The option {name} is not supported."
        if name in entry.followed and isinstance(value, Unknown):
            written = command.options.get(name)
            if written:
                return f"The option {name}={written} is not supported: give one number."
            return f"The option {name} is not known: {value}."
    return None
