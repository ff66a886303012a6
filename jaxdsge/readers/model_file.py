"""Read a model from a file or from text, in either format.

The modules that build a model import JAX, which is slow. So they are imported only once the file's
syntax has been checked.
"""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxdsge.errors import Error, ModelError, muted, warn
from jaxdsge.model.model_text import READING, ModelText
from jaxdsge.readers import limits
from jaxdsge.readers.dynare.declarations import Declarations, read_declarations
from jaxdsge.readers.dynare.defines import macro_value, stored
from jaxdsge.readers.dynare.folder import Folder
from jaxdsge.readers.syntax import parse_tree
from jaxdsge.readers.text import decode, normalise, read_bytes

if TYPE_CHECKING:
    from jaxdsge.model.model import Model
    from jaxdsge.readers.dynare.commands import FileCommand

SteadyState = Callable[[dict[str, Any]], Mapping[str, Any]]


def load(
    path: str | os.PathLike,
    *,
    steady_state: SteadyState | None = None,
    defines: Mapping[str, Any] | None = None,
) -> Model:
    """Read a model file, in the JBendge or the Dynare format.

    Args:
        path: The file.
        steady_state: For a Dynare file, in place of an external steady-state file: a function from
            the parameters, by name, to steady-state values and any parameters that they imply.
        defines: For a Dynare file, macro variables that are set before it is read.
    """
    return _load(path, steady_state, defines, at_estimation=False)


def load_estimation(
    path: str | os.PathLike,
    *,
    steady_state: SteadyState | None = None,
    defines: Mapping[str, Any] | None = None,
) -> Model:
    """The model as it stands at the file's first estimation. The arguments are those of `load`.

    The estimated parameters are at the point where Dynare starts. A file without an estimation is
    read as by `load`.
    """
    return _load(path, steady_state, defines, at_estimation=True)


class Reading(NamedTuple):
    """What `load_commands` found in a whole Dynare file."""

    commands: list[FileCommand]
    left_out: list[str]  # the file's other contents, which are not carried out
    undefined: list[str]  # a sentence for each statement that is neither Dynare's nor MATLAB's


def load_commands(
    path: str | os.PathLike,
    carry_out: Callable[[FileCommand], Mapping[str, float] | None] = lambda _: None,
    *,
    steady_state: SteadyState | None = None,
    defines: Mapping[str, Any] | None = None,
) -> Reading:
    """Run a Dynare file, and call `carry_out` at each command. The rest is as in `load`.

    `carry_out` gives what the command leaves for later ones, or None if it was not carried out.
    """
    with _with_path_in_errors(path):
        source = _source(_text(path), Path(path), steady_state, defines)
        folder = Folder(Path(path).parent)
        if source.format != "mod":
            raise ModelError("only a Dynare file has commands.")
        declared = _declarations(source, folder)
        from jaxdsge.readers.dynare.assemble import model_at_place
        from jaxdsge.readers.dynare.commands import FileCommand
        from jaxdsge.readers.dynare.manual import BLOCKS
        from jaxdsge.readers.dynare.script.notice import left_out
        from jaxdsge.readers.dynare.script.runner import Script

        commands, results = list[FileCommand](), dict[str, dict[str, float]]()

        def at_command(script: Script) -> Mapping[str, float] | None:
            place = len(script.commands) - 1
            if script.commands[place].name in BLOCKS:
                return None
            if script.remarks:
                warn(" ".join(dict.fromkeys(script.remarks)))
                script.remarks.clear()
            here = replace(source, command=place, results=dict(results))

            def build() -> Model:
                with _catching_deep_recursion():
                    model = model_at_place(script, place, steady_state)
                return _with_source(model, here, folder, steady_state)

            commands.append(FileCommand(script, place, build))
            if (left := carry_out(commands[-1])) is not None:
                results[str(place)] = {name: float(value) for name, value in left.items()}
            return results.get(str(place))

        script = Script(declared, carry_out=at_command)
    if script.remarks:
        warn(" ".join(dict.fromkeys(script.remarks)))
    undefined = [
        f"line {line}: this is no statement of Dynare's, and cannot be run as MATLAB: {why.reason}."
        for line, why in script.memory.evaluator.undefined_calls.items()
    ]
    return Reading(commands, left_out(script), undefined)


def _load(
    path: str | os.PathLike,
    steady_state: SteadyState | None,
    defines: Mapping[str, Any] | None,
    at_estimation: bool,
) -> Model:
    with _with_path_in_errors(path):
        source = _source(_text(path), Path(path), steady_state, defines)
        source = replace(source, at_estimation=at_estimation)
        return _read(source, Folder(Path(path).parent), steady_state)


def _text(path: str | os.PathLike) -> str:
    return decode(read_bytes(path, limits.MODEL_FILE, ModelError), ModelError)


@contextlib.contextmanager
def _with_path_in_errors(path: str | os.PathLike) -> Iterator[None]:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"load takes a file's path, not {type(path).__name__}.")
    try:
        with _catching_deep_recursion():
            yield
    except ModelError as problem:
        raise ModelError(f"{path}: {problem}") from problem.__cause__


@contextlib.contextmanager
def _catching_deep_recursion() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise ModelError("Definitions or macros build on each other too deeply to read.") from None


def parse(
    text: str, *, steady_state: SteadyState | None = None, defines: Mapping[str, Any] | None = None
) -> Model:
    """Read a model from the text of a model file. The options are those of `load`."""
    if not isinstance(text, str):
        raise ModelError(f"parse takes a model's text, not {text!r}. For a file, use load.")
    limits.MODEL_FILE.check(len(text))
    source = _source(normalise(text), Path("model"), steady_state, defines)
    return _read(source, Folder(Path()), steady_state)


def reread(source: ModelText, steady_state: SteadyState | None = None) -> Model:
    """Build a model from its `source_text`, without touching the disk or repeating warnings.

    Later changes, such as those of `with_distributions`, are not in the source.
    """
    if source.external_steady_state != (steady_state is not None):
        raise ModelError(
            f"The model '{source.name}' was read with a Python function for its steady state. "
            "Pass the same function as steady_state."
            if source.external_steady_state
            else f"The model '{source.name}' was read without a steady_state function."
        )
    with muted():
        return _read(source, Folder(None, source.included), steady_state)


def _source(
    text: str, path: Path, steady_state: SteadyState | None, defines: Mapping[str, Any] | None
) -> ModelText:
    return ModelText(
        path.stem,
        "mod" if _is_dynare(text, path.suffix.lower()) else "dge",
        text,
        defines=stored(defines),
        external_steady_state=steady_state is not None,
        reading=READING,
    )


def _declarations(source: ModelText, folder: Folder) -> Declarations:
    defines = {name: macro_value(value) for name, value in source.defines.items()}
    declared = read_declarations(source.text, source.name, folder, defines)
    declared.is_first_reading = source.reading == 1
    return declared


def _read(source: ModelText, folder: Folder, steady_state: SteadyState | None) -> Model:
    if source.format == "dge" and (steady_state is not None or source.defines):
        raise ModelError("steady_state and defines are for Dynare files.")
    with _catching_deep_recursion():
        model = _dge(source) if source.format == "dge" else _mod(source, folder, steady_state)
    return _with_source(model, source, folder, steady_state)


def _with_source(
    model: Model, source: ModelText, folder: Folder, steady_state: SteadyState | None
) -> Model:
    """The model, with the means to give its `source_text` for a saved run."""
    # A source that has files already was read again, and stays as it was saved.
    trimmed = bool(source.included) or not folder.kept
    touched = replace(source, included=dict(folder.kept))
    finder = _SourceFinder(touched, trimmed, set(folder.in_base64), steady_state, _meaning(model))
    return replace(model, find_source=finder, keeps_to_guess=source.reading > 1)


@dataclass
class _SourceFinder:
    """Gives a model's source. The first call cuts the other files down to what the model uses."""

    source: ModelText
    trimmed: bool
    binary: set[str]  # the names of the files that are held in base 64
    steady_state: SteadyState | None
    meaning: tuple

    def __call__(self) -> ModelText:
        if not self.trimmed:
            from jaxdsge.readers.used_files import used_files

            files = used_files(
                self.source.text, self.source.included, self.binary, self._give_same_model
            )
            self.source, self.trimmed = replace(self.source, included=files), True
        return self.source

    def _give_same_model(self, files: dict[str, str]) -> bool:
        try:
            model = reread(replace(self.source, included=files), self.steady_state)
        except Error:
            return False
        return _meaning(model) == self.meaning


def _meaning(model: Model) -> tuple:
    """All that a model's results depend on, except the paths of its data and its mode file."""
    calibration = model.calibration
    options = replace(model.file_options, data_file=None, mode_file=None)
    numbers = calibration.values, model.steady_state_guess, model.initial_values
    roles = calibration.derived, calibration.unused
    return model.structure, model.priors, model.no_likelihood, model.labels, options, numbers, roles


def _dge(source: ModelText) -> Model:
    parse_tree("dge/dge.lark", source.text)  # for its syntax errors
    from jaxdsge.readers.dge.assemble import parse_dge

    return parse_dge(source.text, source.name)


def _mod(source: ModelText, folder: Folder, steady_state: SteadyState | None) -> Model:
    """Build the model of a Dynare file, as it stands at the command that `source` names."""
    declared = _declarations(source, folder)
    from jaxdsge.readers.dynare.assemble import model_at_place, parse_mod
    from jaxdsge.readers.dynare.script.runner import Script, StopScript

    if source.command is None:
        return parse_mod(declared, steady_state, source.at_estimation)

    def as_before(script: Script) -> Mapping[str, float] | None:
        """Replay the saved results of earlier commands, and stop at the wanted one."""
        if (place := len(script.commands) - 1) == source.command:
            raise StopScript
        return source.results.get(str(place))

    return model_at_place(Script(declared, carry_out=as_before), source.command, steady_state)


def _is_dynare(text: str, suffix: str) -> bool:
    if suffix in (".mod", ".dyn", ".dge"):
        return suffix != ".dge"
    if re.search(r"\$ModelSpec\b", text, re.IGNORECASE):
        return False
    opening = r"(^|;)[^\S\n]*+(var\s|varexo\b|model\s*+[;(]|@#)"
    return re.search(opening, text, re.MULTILINE | re.IGNORECASE) is not None
