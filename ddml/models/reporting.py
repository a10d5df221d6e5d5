"""The tables of estimates that every fitted model offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import pandas as pd

from ddml.data.histories import as_names
from ddml.errors import ModelError, choices, listing
from ddml.inference.estimates import BOUNDARY, CONFOUNDED, OUT_OF_RANGE, Estimates, joint_covariance

_STATUS_NOTES = {
    BOUNDARY: "On a boundary or held by one, where standard errors do not apply",
    CONFOUNDED: "Confounded, and so without an estimate",
    OUT_OF_RANGE: "Out of range",
}


class ReportsEstimates(ABC):
    """Results that can estimate named quantities."""

    def estimates(self, name: str, *, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates of a modelled or derived quantity, sorted by time.

        A modelled quantity has a row for each distinct value that its formula can take, and a derived one
        a row for each group and time. The columns are the design variables, then ``estimate``, ``se``,
        ``lower``, ``upper`` and ``status``.

        ``status`` is ``"ok"``, ``"fixed"``, ``"out_of_range"``, ``"boundary"`` (at a limit or held by
        one, where the delta method gives no error) or ``"confounded"`` (the data do not determine it, so it is NaN).

        Parameters
        ----------
        name : str
            Such as ``"phi"`` or ``"N"``.
        alpha : float
            The intervals have the level ``1 - alpha``.
        """
        return self._named(name).table(alpha)

    def cov_estimates(self, names: str | Sequence[str]) -> pd.DataFrame:
        """The joint covariance of the rows of `estimates`, for each name in turn.

        Rows and columns are labelled like ``"phi[time=3]"``. Those without a standard error are NaN.
        """
        wanted = as_names(names)
        if not wanted:
            raise ModelError(f"cov_estimates needs at least one name. {choices('', self._quantity_names)}")
        return joint_covariance({name: self._named(name) for name in wanted})

    @property
    @abstractmethod
    def _quantity_names(self) -> list[str]: ...

    @abstractmethod
    def _estimates(self, name: str) -> Estimates: ...

    def _named(self, name: str) -> Estimates:
        if not isinstance(name, str) or name not in self._quantity_names:
            raise ModelError(f"This model does not estimate {name!r}. {choices(name, self._quantity_names)}")
        return self._estimates(name)

    def _rows_with(self, status: str, names: Sequence[str]) -> list[str]:
        rows = []
        for name in names:
            part = self._estimates(name)
            if (chosen := part.status == status).any():
                rows += [row for row, wanted in zip(part.row_names(name), chosen, strict=True) if wanted]
        return rows

    def _status_notes(self, names: Sequence[str]) -> list[str]:
        found = {note: self._rows_with(status, names) for status, note in _STATUS_NOTES.items()}
        return [f"{note}: {listing(rows, 20)}." for note, rows in found.items() if rows]
