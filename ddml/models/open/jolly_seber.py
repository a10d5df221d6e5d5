"""The Jolly-Seber model in closed form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ddml.core.closed_form import ClosedForm
from ddml.core.layout import class_labels
from ddml.data.count_table import checked_counts
from ddml.data.histories import Histories
from ddml.errors import ModelError, ReliabilityWarning, listing, warn
from ddml.results.jolly_seber import JollySeberResults
from ddml.terms.captures.requirements import checked_by, has_resightings, single_state, warn_of_unmarked


class JollySeber:
    """Survival, capture, abundance and recruitment at each occasion (Jolly 1965; Seber 1965).

    The estimates are ``phi``, ``p``, the marked animals present ``M``, abundance ``N``, net entries ``B``,
    and ``lam``, ``gamma`` and ``f`` as in `Pradel`. Values out of range are flagged, never clipped.
    Standard errors are those of Pollock et al. (1990) and program JOLLY.

    Parameters
    ----------
    data : Histories
    bias_correction : bool
        Whether to use Seber's (1982) nearly unbiased estimates. False gives Jolly's, which maximise the
        likelihood.
    by : str or list of str, optional
        Columns whose classes are estimated separately. By default all animals are pooled.
    resighting : bool
        Whether unmarked animals were counted and not marked; see `Histories.with_unmarked`. They stand as losses in the
        data but stay in the population (Nichols and Hines 2002, section 2.3.4).

    Examples
    --------
    >>> import ddml
    >>> fit = ddml.JollySeber(ddml.load_sample()).fit()
    >>> fit.estimates("N")["status"].tolist()[:3]
    ['confounded', 'ok', 'ok']
    """

    def __init__(
        self,
        data: Histories,
        *,
        bias_correction: bool = True,
        by: str | Sequence[str] | None = None,
        resighting: bool = False,
    ) -> None:
        observed = single_state(data, "JollySeber")
        if observed.dots() is not None:
            raise ModelError(
                "JollySeber needs every animal to be sought at every occasion, but the histories have dots. Use POPAN "
                "or CJS, or leave out an occasion at which none was sought."
            )
        if not has_resightings(observed, resighting):
            warn_of_unmarked(observed, "JollySeber")
        stratum, examples = observed.partition(columns := checked_by(by, observed))
        counts, classes = observed.tally(stratum, len(examples)).columns(), class_labels(observed, columns)
        self._set(ClosedForm(counts, observed.times, observed.intervals, classes, bias_correction, resighting))

    @classmethod
    def from_counts(cls, frame: pd.DataFrame, *, bias_correction: bool = True, resighting: bool = False) -> JollySeber:
        """The model of a table of counts, in place of histories.

        Parameters
        ----------
        frame : DataFrame
            A row an occasion, and the columns ``n``, ``m``, ``R``, ``r`` and ``z``, as in `Histories.counts`. Times
            come from a column or index called ``time`` or ``occasion``, and are 1, 2, ... without one.
        bias_correction, resighting : bool
            As in `JollySeber`. With resightings, ``n`` includes the unmarked animals, and ``R`` does not.

        Returns
        -------
        JollySeber

        Examples
        --------
        >>> import ddml
        >>> table = ddml.load_sample().counts()
        >>> ddml.JollySeber.from_counts(table).fit().estimates("N")["status"].tolist()[:3]
        ['confounded', 'ok', 'ok']
        """
        counts, times = checked_counts(frame)
        columns, intervals = (
            {letter: values[:, None] for letter, values in counts.items()},
            np.diff(times).astype(float),
        )
        return _of_counts(
            cls, ClosedForm(columns, times, intervals, pd.DataFrame(index=[0]), bias_correction, resighting)
        )

    def fit(self) -> JollySeberResults:
        """Compute the estimates.

        Returns
        -------
        JollySeberResults
        """
        counts, times = self._closed_form.counts, self._closed_form.times
        if not np.any(counts["m"]) or len(times) < 3:
            raise ModelError(
                "JollySeber needs at least three occasions and some recaptures. Check that each animal's "
                "captures are in one row."
            )
        sparse = ((counts["r"] == 0) | (counts["m"] == 0))[1:-1].any(axis=1)
        if sparse.any():
            warn(
                f"At time {listing(times[1:-1][sparse])}, no marked animal was caught or none of those "
                "released was seen again, so estimates around it are missing or have no error. Merge "
                "occasions, or use POPAN with fewer parameters.",
                ReliabilityWarning,
            )
        return JollySeberResults(self, self._closed_form)

    def _set(self, closed_form: ClosedForm) -> None:
        for name in ("bias_correction", "resighting"):
            if not isinstance(value := getattr(closed_form, name), bool | np.bool_):
                raise ModelError(f"{name} is {value!r}. Give True or False.")
        self.bias_correction, self.resighting = bool(closed_form.bias_correction), bool(closed_form.resighting)
        self._closed_form = replace(closed_form, bias_correction=self.bias_correction, resighting=self.resighting)


def restored_jolly_seber(state: dict[str, Any]) -> JollySeberResults:
    counts = {letter: np.array(values) for letter, values in state["counts"].items()}
    occasions, classes = (np.array(state["times"]), np.array(state["intervals"])), state["classes"]
    options = state["bias_correction"], state.get("resighting", False)
    closed_form = ClosedForm(counts, *occasions, classes.reindex(range(counts["n"].shape[1])), *options)
    return JollySeberResults(_of_counts(JollySeber, closed_form), closed_form)


def _of_counts(kind: type[JollySeber], closed_form: ClosedForm) -> JollySeber:
    """The constructor takes histories, which these counts come without."""
    model = object.__new__(kind)
    model._set(closed_form)
    return model
