"""Follow the little MATLAB that can set values: assignments, `if`, `for` and `load`."""

import re

import numpy as np

from jaxdsge.errors import DataError
from jaxdsge.readers import limits
from jaxdsge.readers.dynare.folder import Folder
from jaxdsge.readers.dynare.matrices import Matrices
from jaxdsge.readers.dynare.statements import Piece, split_outside_brackets
from jaxdsge.readers.dynare.workspace import Construct, UnknownValue, Value, Workspace
from jaxdsge.readers.mat_file import variables_in

_ASSIGNMENT = re.compile(r"(\[[\w\s,~]*\]|[A-Za-z_]\w*)\s*([(.{][^=]*?)?\s*=(?!=)(.*)", re.DOTALL)
_SET_PARAM = re.compile(r"""set_param_value\s*\(\s*['"](\w+)['"]\s*,(.*)\)""", re.DOTALL)
_EDITS_MODEL = re.compile(
    r"M_\.(params|Sigma_e|H|Correlation_matrix\w*)\b[^=]*=(?!=)|Sigma_e\s*=|set_param_value\b"
)
_INLINE = re.compile(r"(.*[\w)\]'])\s+([A-Za-z_]\w*\s*[-+*/]?=(?!=).*|set_param_value.*)")
_CONTROL = re.compile(
    r"(if|elseif|else|for|parfor|while|switch|try|function|end(?:if|for|while)?)\b(.*)"
)


class Matlab:
    def __init__(self, workspace: Workspace, folder: Folder):
        self._workspace, self._folder, self._matrices = workspace, folder, Matrices(workspace)

    def run(self, piece: Piece) -> bool:
        """Follow what can be followed. Returns whether that was everything."""
        commands = filter(None, split_outside_brackets(piece.text, ";,"))
        followed = [self._run(piece.part(command)) for command in commands]
        return all(followed)

    def _run(self, piece: Piece) -> bool:
        if control := _CONTROL.fullmatch(piece.text):
            # A statement can follow the condition with only a space between.
            inline = _INLINE.fullmatch(control[2]) if control[1] != "function" else None
            if inline is None or (control[1] == "for" and "=" not in inline[1]):
                return self._control(control[1], piece.part(control[2]))
            followed = self._control(control[1], piece.part(inline[1]))
            return self._run(piece.part(inline[2])) and followed
        workspace = self._workspace
        if workspace.skipping:
            return True
        if (call := _SET_PARAM.fullmatch(piece.text)) is not None:
            if call[1] not in workspace.parameters:
                raise piece.error(f"set_param_value: '{call[1]}' is not a parameter.")
            value = workspace.try_number(piece.part(call[2]), workspace.copies, infinite=True)
            workspace.set(call[1], value)
            return True
        if _EDITS_MODEL.match(piece.text):
            raise piece.error(
                f"the MATLAB code '{piece.text[:50]}' changes the model, and cannot be run. "
                "Use a plain assignment or a shocks block."
            )
        words = re.findall(r"[^\s(),'\"]+", piece.text) or [""]
        if words[0] == "load" and self._load(words[1:]):
            return True
        is_script = piece.text.isidentifier() and self._folder.has(f"{piece.text}.m")
        if words[0] in ("load", "eval", "run") or is_script:
            named = words[2:] if words[0] == "load" else []
            known = [*workspace.values, *workspace.parameters]
            for name in named or filter(str.isidentifier, known):
                reason = UnknownValue(f"line {piece.line} may have changed '{name}'")
                workspace.set_in_matlab(name, reason)
            return False
        return self._assign(piece)

    def _assign(self, piece: Piece) -> bool:
        assignment = _ASSIGNMENT.fullmatch(
            re.sub(r"^(\w+)\s*([-+*/])=(.*)", r"\1 = \1\2(\3)", piece.text)
        )
        if assignment is None:
            return False
        target, part, right = assignment.groups()
        value: Value = UnknownValue(f"'{target}' comes from the MATLAB code on line {piece.line}")
        if not part and not target.startswith("["):
            found = self._matrices.value_of(piece.part(right))
            value = value if found is None else found
        for name in re.findall(r"\w+", target):
            self._workspace.set_in_matlab(name, value)
        # After other MATLAB on its line, an assignment does not reach Dynare's parameter.
        return not isinstance(value, UnknownValue) and target not in self._workspace.parameters

    def _load(self, arguments: list[str]) -> bool:
        """Read the numbers in a .mat file, if it can be read."""
        name = arguments[0] if arguments else ""
        try:
            raw = self._folder.binary(name) or self._folder.binary(f"{name}.mat")
            saved = variables_in(raw) if raw else None
        except DataError:
            return False
        if saved is None or ("M_" in saved and not arguments[1:]):
            return False
        for name in arguments[1:] or saved:
            array = saved.get(name)
            if isinstance(array, np.ndarray):
                numeric = array.dtype.kind in "fiub"
                value = array.astype(float) if numeric else UnknownValue(f"'{name}' is no number")
                self._workspace.set_in_matlab(name, value)
        return True

    def _control(self, word: str, rest: Piece) -> bool:
        workspace, constructs = self._workspace, self._workspace.open
        limits.NESTING.check(len(constructs), rest.line)
        if word.startswith("end"):
            closed = constructs.pop() if constructs else None
            reason = UnknownValue(f"it is set in the MATLAB loop that ends on line {rest.line}")
            for name in closed.assigned if closed and closed.repeats else ():
                workspace.set(name, reason)
            return closed is not None and not closed.repeats
        if word == "for" and (loop := re.fullmatch(r"\(?\s*(\w+)\s*=(.*)", rest.text)):
            self._loop(loop[1], rest.part(loop[2][:-1] if rest.text.startswith("(") else loop[2]))
            return False
        if word == "if":
            constructs.append(Construct(rest.line, False))
        elif word not in ("elseif", "else") or not constructs:
            constructs.append(Construct(rest.line, None))
            return False
        construct = constructs[-1]
        condition = 1.0 if word == "else" else workspace.try_number(rest, workspace.copies)
        holds = None if isinstance(condition, UnknownValue) else bool(condition)
        if construct.taken or holds is False:
            construct.runs = False
        else:
            construct.runs = construct.taken = None if construct.taken is None else holds
        if word == "else" and rest.text:
            return self._run(rest)
        return construct.runs is not None

    def _loop(self, counter: str, over: Piece) -> None:
        """Only the first pass is followed: that is all there is before a command inside it."""
        workspace, values = self._workspace, self._matrices.value_of(over)
        runs = None if values is None else np.size(values) > 0
        repeats = values is None or np.size(values) != 1
        workspace.open.append(Construct(over.line, runs, repeats=repeats))
        if not workspace.skipping and counter not in workspace.parameters:
            first = 0.0 if values is None or not runs else float(np.ravel(values)[0])
            workspace.set(counter, first)
