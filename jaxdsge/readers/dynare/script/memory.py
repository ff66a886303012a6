"""The state that a file's statements change: Dynare's structs M_, options_ and oo_.

Dynare's own statements and the MATLAB between them read and write the same three structs.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdsge.errors import suggestion
from jaxdsge.readers.dynare.declarations import Declarations
from jaxdsge.readers.dynare.statements import Piece
from jaxdsge.readers.matlab import indexing, values
from jaxdsge.readers.matlab.evaluator import Evaluator
from jaxdsge.readers.matlab.frames import State
from jaxdsge.readers.matlab.interpreter import Builtin, Interpreter
from jaxdsge.readers.matlab.statements import Clause, expression
from jaxdsge.readers.matlab.values import CharMatrix, PartialStruct, Unknown, Value, as_value
from jaxdsge.readers.syntax import error_at

Number = float | Unknown
STRUCTS = ("M_", "options_", "oo_")
# The outputs of Dynare's routines that MATLAB code may call. The routines are not run: the structs
# come back unchanged, and every other output is unknown.
_ROUTINES = {
    "stoch_simul": "info oo_ options_ M_",
    "resol": "dr info M_ oo_",
    "steady": "",
    "resid": "residuals",
    "check": "eigenvalues result info",
    "shock_decomposition": "oo_ M_",
    "evaluate_smoother": "oo_ M_ options_",
}
_FLAGS = "loglinear logdata prefilter presample diffuse_filter periods noprint nograph TeX debug"


class Memory:
    """A MATLAB interpreter whose globals are Dynare's structs, with access by declared name.

    It starts from `state`, or else from the structs as they are before the file's first statement.
    A value that cannot be computed is stored as an `Unknown`, which holds the reason.
    """

    def __init__(self, declared: Declarations, state: State | None = None):
        self.declared = declared
        self._places = {
            name: (struct, field, names, place)
            for struct, field, names in (
                ("M_", "params", declared.parameters),
                ("oo_", "steady_state", declared.variables),
                ("oo_", "exo_steady_state", declared.shocks),
                ("oo_", "exo_det_steady_state", declared.deterministic),
            )
            for place, name in enumerate(names)
        }
        self.evaluator = evaluator = Interpreter(declared.folder, self._functions())
        evaluator.restore(state or State({}, initial_structs(declared)))
        evaluator.base.global_names.update(evaluator.globals)
        evaluator.base.declared, evaluator.hidden_names = (
            self._declared_value,
            set(declared.parameters),
        )

    def fork(self) -> "Memory":
        """A copy, in which code can run without changing this one."""
        other = Memory(self.declared, self.evaluator.state)
        other.evaluator.folders = self.evaluator.folders
        return other

    def field(self, struct: str, name: str) -> Value | None:
        fields = self.evaluator.globals[struct]
        if isinstance(fields, dict):
            return fields.get(name)
        return fields if isinstance(fields, Unknown) else Unknown(f"{struct} is no longer a struct")

    def set_field(self, struct: str, name: str, value: Value) -> None:
        fields = self.evaluator.globals[struct]
        if not isinstance(fields, dict):
            fields = dict.fromkeys(initial_structs(self.declared)[struct], self.field(struct, name))
        self.evaluator.globals[struct] = PartialStruct(fields | {name: value})

    def remove_field(self, struct: str, name: str) -> Value | None:
        """Remove a field, and return what it held, or None if it was not there."""
        if not isinstance(fields := self.evaluator.globals[struct], dict) or name not in fields:
            return None
        self.evaluator.globals[struct] = PartialStruct(
            {n: x for n, x in fields.items() if n != name}
        )
        return fields[name]

    def array(self, struct: str, name: str, shape: tuple[int, int]) -> np.ndarray:
        """A copy of a field, as objects. Its entries are unknown if it has another size."""
        value = self.field(struct, name)
        if isinstance(value, np.ndarray) and value.size == math.prod(shape):
            return (value if value.dtype != bool else 1.0 * value).astype(object).reshape(shape)
        if isinstance(value, np.ndarray) and value.size == 1 and value.item() == 0:
            return np.full(shape, 0.0, dtype=object)
        reason = (
            value if isinstance(value, Unknown) else Unknown(f"{struct}.{name} has a wrong size")
        )
        return np.full(shape, reason, dtype=object)

    def get(self, name: str) -> Any:
        """A parameter, which is NaN if never set, or the level of a variable or a shock."""
        struct, field, names, place = self._places[name]
        value = self.field(struct, field)
        if isinstance(value, np.ndarray) and value.shape == (len(names), 1):
            return value.item(place)
        return self.array(struct, field, (len(names), 1)).item(place)

    def set(self, name: str, entry: Any) -> None:
        struct, field, names, place = self._places[name]
        column = self.array(struct, field, (len(names), 1))
        column[place, 0] = self.evaluator.value_to_store(entry)
        self.set_field(struct, field, as_value(column))

    def assign_parameter(self, name: str, entry: Any) -> None:
        """Set a parameter, and MATLAB's variable of the same name, as Dynare does.

        MATLAB code can later change that variable without changing the parameter.
        """
        self.set(name, entry)
        base = self.evaluator.base
        copies = self.evaluator.globals if name in base.global_names else base.variables
        copies[name] = as_value(values.objects([self.get(name)]))

    def _declared_value(self, name: str) -> Value | None:
        if name not in self._places:
            return None
        entry = self.get(name)
        if isinstance(entry, float) and math.isnan(entry):
            unread = self.evaluator.base.unread
            return Unknown(
                f"'{name}' has no value" + (f"; it may come from {unread}" * bool(unread))
            )
        return as_value(values.objects([entry]))

    def number(self, piece: Piece, infinite: bool = False) -> Number:
        return real(self.value(piece), piece.line, infinite)

    def value(self, piece: Piece) -> Value:
        """Evaluate one of Dynare's expressions, in which declared names hide MATLAB's."""
        evaluator, text = self.evaluator, piece.flat.replace("\u2212", "-")
        frame, clause = evaluator.frame, evaluator.clause
        evaluator.frame = dataclasses.replace(frame, declared_first=True)
        evaluator.clause = Clause("", piece.line)
        try:
            with np.errstate(all="ignore"):
                return evaluator.attempt(expression(text, piece.line))[0]
        finally:
            evaluator.frame, evaluator.clause = frame, clause

    def _functions(self) -> dict[str, Builtin]:
        """Dynare's own MATLAB functions, as far as a file's code can call them here."""

        def parameter(name: Value) -> str:
            if values.text(name) not in self.declared.parameters:
                hint = suggestion(name, self.declared.parameters)
                problem = f"'{name}' is not a parameter.{hint}"
                if self.evaluator.doubt is None and self.evaluator.refuses_past_limits:
                    raise error_at(self.evaluator.clause.line, problem)
                raise Unknown(problem.rstrip("."))
            return values.text(name)

        def set_param_value(
            evaluator: Evaluator, arguments: list[Value], wanted: int
        ) -> list[Value]:
            name, value = arguments
            if isinstance(name, Unknown):
                self.set_field("M_", "params", name)
            is_single = isinstance(value, np.ndarray) and value.size == 1
            entry = values.matrix(value).item() if is_single else real(value, evaluator.clause.line)
            self.assign_parameter(parameter(name), entry)
            if isinstance(entry, Unknown):
                evaluator.note_skipped(entry)
            return []

        def get_param_by_name(evaluator: Evaluator, arguments: list[Value], _: int) -> list[Value]:
            return [as_value(values.objects([self.get(parameter(arguments[0]))]))]

        def shock(name: Value) -> Value:
            return as_value(self.declared.shocks.index(values.text(name)) + 1)

        def set_stderr(evaluator: Evaluator, arguments: list[Value], wanted: int) -> list[Value]:
            size, place = real(arguments[1], evaluator.clause.line), shock(arguments[0])
            variance = evaluator.value_to_store(
                size if isinstance(size, Unknown) else as_value(size**2)
            )
            path: Sequence = [(".", ["Sigma_e"]), ("(", [place, place])]
            evaluator.globals["M_"] = indexing.with_part(evaluator.globals["M_"], path, variance)
            return []

        def get_stderr(evaluator: Evaluator, arguments: list[Value], wanted: int) -> list[Value]:
            variance = indexing.part(self.field("M_", "Sigma_e"), "(", [shock(arguments[0])] * 2)
            return [as_value(math.sqrt(values.scalar(variance[0])))]

        def routine(name: str) -> Builtin:
            def call(evaluator: Evaluator, arguments: list[Value], wanted: int) -> list[Value]:
                result = Unknown(f"it is a result of Dynare's {name}", evaluator.clause.line)
                evaluator.note_skipped()
                if name == "steady":
                    self.set_field("oo_", "steady_state", result)
                kept = {struct: evaluator.globals[struct] for struct in STRUCTS}
                outputs = _ROUTINES[name].split()
                if name == "resol" and wanted == 5:  # as Dynare 4 has it
                    outputs.insert(3, "options_")
                return [kept.get(output, result) for output in outputs[:wanted]]

            return call

        return {
            "set_param_value": set_param_value,
            "get_param_by_name": get_param_by_name,
            "set_shock_stderr_value": set_stderr,
            "get_shock_stderr_by_name": get_stderr,
            "dates": lambda _, arguments, wanted: [values.text(arguments[0])],
            **{name: routine(name) for name in _ROUTINES},
        }


def real(value: Any, line: int | None, infinite: bool = True) -> Number:
    """Convert a MATLAB value to one real number, or return the reason why it is none."""
    try:
        number = values.scalar(as_value(value))
    except Unknown as reason:
        return reason if line is None else reason.on(line)
    if math.isnan(number) or (math.isinf(number) and not infinite):
        return Unknown("this gives no finite real number", line)
    return number


def initial_structs(declared: Declarations) -> dict[str, Value]:
    """M_, options_ and oo_ before the first statement, with only the fields known here."""
    variables, shocks, observed = map(len, (declared.variables, declared.shocks, declared.observed))
    model = PartialStruct(
        fname=declared.name,
        dname=declared.name,
        params=np.full((len(declared.parameters), 1), math.nan),
        orig_endo_nbr=as_value(variables),
        aux_vars=values.EMPTY,
        Sigma_e=np.zeros((shocks, shocks)),
        Correlation_matrix=np.eye(shocks),
        H=np.zeros((observed, observed)),
        Correlation_matrix_ME=np.eye(observed),
    )
    lists = {"endo": declared.variables, "exo": declared.shocks, "param": declared.parameters}
    for kind, names in (lists | {"exo_det": declared.deterministic}).items():
        model |= {
            f"{kind}_names": CharMatrix(values.objects(names)),
            f"{kind}_nbr": as_value(len(names)),
        }
    options = PartialStruct(
        dict.fromkeys([*_FLAGS.split(), "ramsey_policy"], as_value(0)),
        order=as_value(2),
        varobs=CharMatrix(values.objects(declared.observed)),
    )
    results = PartialStruct(
        steady_state=np.zeros((variables, 1)), exo_steady_state=np.zeros((shocks, 1))
    )
    results["exo_det_steady_state"] = np.zeros((len(declared.deterministic), 1))
    return {"M_": model, "options_": options, "oo_": results}
