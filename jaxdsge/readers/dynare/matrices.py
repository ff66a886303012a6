"""MATLAB's ranges and matrices of numbers."""

import math
import re

import numpy as np

from jaxdsge.readers import limits
from jaxdsge.readers.dynare.statements import Piece, split_outside_brackets
from jaxdsge.readers.dynare.workspace import UnknownValue, Workspace


class Matrices:
    def __init__(self, workspace: Workspace):
        self._workspace, self._built = workspace, 0

    def value_of(self, piece: Piece) -> float | np.ndarray | None:
        """A number, a range, or a matrix of them. None for anything else."""
        text = piece.text
        try:
            if matrix := re.fullmatch(r"\[([^\[\]]*)\]\s*(')?", text):
                # Spaces separate entries, except around a binary operator.
                tight = re.sub(r"\s*([*/^:])\s*|\s*([+-])\s+", r"\1\2", matrix[1])
                lines = filter(str.strip, tight.split(";"))
                array = np.block([self._row(line, piece) for line in lines])
                return array.T if matrix[2] else array
            if call := re.fullmatch(r"reshape\((.*)\)\s*(')?", text):
                whole, *sizes = split_outside_brackets(call[1], ",")
                rows, columns = (self._extent(piece.part(size)) for size in sizes)
                array = np.reshape(self._entry(piece.part(whole)), (rows, columns), order="F")
                return array.T if call[2] else array
            return self._entry(piece)
        except (UnknownValue, ValueError, ArithmeticError):
            return None

    def _extent(self, piece: Piece) -> int:
        """One of reshape's sizes. [] leaves it open."""
        size = -1.0 if piece.text == "[]" else self._workspace.number(piece, self._workspace.copies)
        if not size.is_integer():
            raise ValueError
        return int(size)

    def _row(self, line: str, where: Piece) -> list[np.ndarray]:
        cells = split_outside_brackets(line, ", ")
        entries = [np.atleast_2d(self._entry(where.part(cell))) for cell in cells if cell]
        self._count(sum(entry.size for entry in entries), where)
        return entries

    def _count(self, numbers: int, where: Piece) -> None:
        self._built += max(numbers, 0)
        limits.CELLS.check(self._built, where.line)

    def _entry(self, piece: Piece) -> float | np.ndarray:
        if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?|nan", piece.text, re.IGNORECASE):
            return float(piece.text)
        value = self._workspace.values.get(piece.text.removesuffix("'"))
        if isinstance(value, np.ndarray):
            return np.atleast_2d(value).T if piece.text.endswith("'") else value
        if column := re.fullmatch(r"(\w+)\(\s*:\s*,\s*(\d+)\s*\)", piece.text):
            matrix = self._workspace.values.get(column[1])
            if (
                isinstance(matrix, np.ndarray)
                and 1 <= int(column[2]) <= np.atleast_2d(matrix).shape[1]
            ):
                return np.atleast_2d(matrix)[:, [int(column[2]) - 1]]
        ends = [
            self._workspace.number(piece.part(part), self._workspace.copies, infinite=True)
            for part in split_outside_brackets(piece.text, ":")
        ]
        if len(ends) == 1:
            return ends[0]
        first, step, last = ends if len(ends) == 3 else (ends[0], 1.0, ends[1])
        count = math.floor((last - first) / step + 1e-10) + 1
        self._count(count, piece)
        return first + step * np.arange(max(count, 0))
