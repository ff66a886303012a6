"""What every table of estimates can do: show in a notebook, and go to CSV, MATLAB and LaTeX."""

import abc
from typing import Any

import pandas as pd

from jaxdsge.errors import require_count
from jaxdsge.report import files, page, tex
from jaxdsge.report.files import FilePath


class Exports(abc.ABC):
    """A base for posteriors and fits, whose printout is a table, an empty line and a verdict."""

    converged: bool

    @abc.abstractmethod
    def summary(self) -> pd.DataFrame: ...

    def to_csv(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the table of estimates, with a column `caveats` if it has any."""
        files.write_csv(self.with_caveats(self._table()), path, overwrite, index_label="parameter")

    def to_mat(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the results for MATLAB or Octave. `names` and `fields` list the parameters.

        A posterior has the structs `summary` (by column, with `q5` and `q95`) and `draws` (by
        parameter, chains x draws, under MATLAB names such as `stderr_e`). There are also
        `log_posterior`, `converged`, `finished` and `approximation`. A fit has `params`, `value`
        and `covariance` in place of the draws.
        """
        table = self._table()
        fields = files.matlab_names(table.index)
        variables = {
            "names": list(fields),
            "fields": list(fields.values()),
            "summary": table.rename(columns=lambda c: f"q{c[:-1]}" if c.endswith("%") else c),
            "converged": self.converged,
        }
        files.write_mat(variables | self._for_matlab(), path, overwrite)

    def to_latex(
        self, path: FilePath | None = None, *, digits: int = 4, overwrite: bool = False
    ) -> str:
        """The table of estimates as a tabular that needs no package. With a path, write it too.

        A last row says if the run is not converged, unfinished or approximate.
        """
        require_count("digits", digits, 1)
        table = self._table()
        table = table.loc[:, (table != "").any()]
        text = tex.table(table, digits, ", ".join(self.caveats))
        if path is not None:
            files.write(text.encode(), path, overwrite)
        return text

    @property
    def caveats(self) -> list[str]:
        """Labels such as NOT CONVERGED, which every export and title must carry."""
        return [] if self.converged else ["NOT CONVERGED"]

    def with_caveats(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with a column of the caveats, for a file that has no other place for them."""
        return table.assign(caveats=", ".join(self.caveats)) if self.caveats else table

    def _table(self) -> pd.DataFrame:
        """The table of estimates as it is exported, which may have more than `summary`."""
        return self.summary()

    @abc.abstractmethod
    def _for_matlab(self) -> dict[str, Any]: ...

    def _repr_html_(self) -> str:
        return page.table_and_verdict(self._table(), repr(self))
