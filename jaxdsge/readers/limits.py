"""How much a file may ask for. docs/limits.md states the same numbers."""

from dataclasses import dataclass

from jaxdsge.errors import Error, ModelError


class PastLimit(ModelError):
    """A file passes a limit.

    This is raised even from MATLAB code, whose other errors only leave a value unknown.
    """


@dataclass(frozen=True)
class Limit:
    """The largest count that is allowed, and what is counted, in the words of the message."""

    most: int
    of: str

    def check(self, count: float, line: int | None = None, error: type[Error] = PastLimit) -> None:
        if count > self.most:
            where = "" if line is None else f"line {line}: "
            raise error(f"{where}this passes the limit of {self.most:,} {self.of}.")


MODEL_FILE = Limit(5_000_000, "bytes in a model file")
DATA_FILE = Limit(50_000_000, "bytes in a data file")
UNPACKED = Limit(200_000_000, "bytes in an unpacked Excel or .mat file")
CELLS = Limit(5_000_000, "cells in a table, or numbers that MATLAB code builds")
MATLAB_STEPS = Limit(5_000_000, "steps of MATLAB code")
OPERATIONS = Limit(500_000, "operations in a translated steady-state file")

NESTING = Limit(100, "levels of nesting")
TERMS = Limit(200_000, "terms in an expression, with its abbreviations written out")
NAMES = Limit(20_000, "declared names")
SHIFT = Limit(1_000, "periods in a lead or lag")
AUXILIARIES = Limit(5_000, "variables added for leads, lags and expectations")

INCLUDE_DEPTH = Limit(30, "levels of @#include")
MACRO_STEPS = Limit(1_000_000, "macro steps")
MACRO_VALUE = Limit(1_000_000, "items in a macro array or string")
EXPANDED = Limit(5_000_000, "characters after macro expansion")
