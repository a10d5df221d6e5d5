"""The Jolly-Seber model in closed form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from statsmodels.iolib.summary import Summary

from ddml.arrays import Array
from ddml.data.count_table import checked_counts
from ddml.data.histories import Histories
from ddml.design.links import LINKS
from ddml.design.parameter import Parameter
from ddml.errors import ModelError, ReliabilityWarning, label, listing, warn
from ddml.inference.complex_step import jacobian
from ddml.inference.estimates import BOUNDARY, CONFOUNDED, FIXED, OK, OUT_OF_RANGE, Estimates
from ddml.likelihoods.jolly_seber import jolly_seber
from ddml.models.growth import OfSeries
from ddml.models.quantities import at_times, class_labels
from ddml.models.reporting import ReportsEstimates
from ddml.models.requirements import checked_by, require_single_state, warn_of_unmarked
from ddml.models.saving import Saves
from ddml.models.summary import build_summary, rounded, text_table

_NAMES = ("phi", "p", "M", "N", "B", "lam", "gamma", "f")
_CHANCES = ("phi", "p", "gamma")
_FLOORS = {"M": "m", "N": "n"}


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

    Examples
    --------
    >>> import ddml
    >>> fit = ddml.JollySeber(ddml.load_sample()).fit()
    >>> fit.estimates("N")["status"].tolist()[:3]
    ['confounded', 'ok', 'ok']
    """

    def __init__(self, data: Histories, *, bias_correction: bool = True, by: str | Sequence[str] | None = None) -> None:
        require_single_state(data, "JollySeber")
        if data._dots() is not None:
            raise ModelError(
                "JollySeber needs every animal to be sought at every occasion, but the histories have dots. Use POPAN "
                "or CJS, or leave out an occasion at which none was sought."
            )
        warn_of_unmarked(data, "JollySeber")
        columns = checked_by(by, data)
        stratum, examples = data._partition(columns)
        counts = data._tally(stratum, len(examples)).columns()
        self._set(counts, data._times, data._intervals, class_labels(data, columns), bias_correction)

    @classmethod
    def from_counts(cls, frame: pd.DataFrame, *, bias_correction: bool = True) -> JollySeber:
        """The model of a table with a row an occasion and the columns ``n``, ``m``, ``R``, ``r`` and ``z``.

        These are as in `Histories.counts`. Times come from a column or index called ``time`` or
        ``occasion``, and are 1, 2, ... without one.

        Examples
        --------
        >>> import ddml
        >>> table = ddml.load_sample().counts()
        >>> ddml.JollySeber.from_counts(table).fit().estimates("N")["status"].tolist()[:3]
        ['confounded', 'ok', 'ok']
        """
        counts, times = checked_counts(frame)
        model = cls.__new__(cls)
        columns = {letter: values[:, None] for letter, values in counts.items()}
        model._set(columns, times, np.diff(times).astype(float), pd.DataFrame(index=[0]), bias_correction)
        return model

    def fit(self) -> JollySeberResults:
        """Compute the estimates."""
        if not np.any(self._counts["m"]) or len(self._times) < 3:
            raise ModelError(
                "JollySeber needs at least three occasions and some recaptures. Check that each animal's "
                "captures are in one row."
            )
        results = JollySeberResults(self)
        sparse = ((self._counts["r"] == 0) | (self._counts["m"] == 0))[1:-1].any(axis=1)
        if sparse.any():
            warn(
                f"At time {listing(self._times[1:-1][sparse])}, no marked animal was caught or none of those "
                "released was seen again, so estimates around it are missing or have no error. Merge "
                "occasions, or use POPAN with fewer parameters.",
                ReliabilityWarning,
            )
        return results

    @classmethod
    def _restored(cls, state: dict[str, Any]) -> JollySeberResults:
        model, counts = cls.__new__(cls), {letter: np.array(own) for letter, own in state["counts"].items()}
        classes = state["classes"].reindex(range(counts["n"].shape[1]))
        model._set(counts, np.array(state["times"]), np.array(state["intervals"]), classes, state["bias_correction"])
        return JollySeberResults(model)

    def _set(
        self, counts: dict[str, Array], times: Array, intervals: Array, classes: pd.DataFrame, corrected: Any
    ) -> None:
        if not isinstance(corrected, bool | np.bool_):
            raise ModelError(f"bias_correction is {corrected!r}. Give True or False.")
        self._counts, self._times, self._intervals, self._classes = counts, times, intervals, classes
        self.bias_correction = bool(corrected)


class JollySeberResults(ReportsEstimates, Saves):
    """Jolly-Seber estimates, with a row for every time. Those that no study can estimate are confounded.

    `cov_estimates` gives sampling covariances, given the true numbers of animals and the chances of
    survival and capture.
    """

    def __init__(self, model: JollySeber) -> None:
        self.model = model
        self._series = [
            jolly_seber(
                {letter: own[:, stratum] for letter, own in model._counts.items()},
                model._intervals,
                model.bias_correction,
            )
            for stratum in range(len(model._classes))
        ]

    def summary(self) -> Summary:
        """The main estimates and their errors at each time, with a note on each that needs care."""
        model, shown = self.model, {"phi": 3, "p": 3, "N": 1, "B": 1}
        labels = at_times(model._classes, model._times)
        columns = []
        for name, digits in shown.items():
            table = self.estimates(name).reindex(labels.index)
            columns += [[rounded(value, digits) for value in table[column]] for column in ("estimate", "se")]
        stubs = [" ".join(map(label, row)) for row in labels.itertuples(index=False)]
        headers = [text for name in shown for text in (name, "se")]
        facts = {
            "Animals": int((model._counts["n"] - model._counts["m"]).sum()),
            "Occasions": len(model._times),
            "Bias correction": "yes" if model.bias_correction else "no",
        }
        table = text_table(list(zip(*columns, strict=True)), headers, stubs)
        return build_summary("Jolly-Seber estimates", facts, [table], self._status_notes(list(shown)))

    def __repr__(self) -> str:
        return f"<Jolly-Seber estimates for {len(self.model._times)} occasions>"

    def _state(self) -> dict[str, Any]:
        model = self.model
        occasions = {"times": model._times, "intervals": model._intervals}
        table = {"counts": model._counts, "classes": model._classes, "bias_correction": model.bias_correction}
        return {"kind": "jolly_seber"} | occasions | table

    @property
    def _quantity_names(self) -> list[str]:
        return list(_NAMES)

    @property
    def _times(self) -> Array:
        return self.model._times

    def _function_of(
        self, names: Sequence[str], function: OfSeries, labels: pd.DataFrame, rate: Parameter
    ) -> Estimates:
        parts = [self._estimates(name) for name in names]

        def at(errors: Array) -> Array:
            moved = (own.values + errors @ np.where(own.has_se[:, None], own.loadings, np.nan).T for own in parts)
            return function(*(own.reshape(len(errors), len(self._times) - 1, -1) for own in moved))

        with np.errstate(all="ignore"):
            values = function(*(own.values.reshape(1, len(self._times) - 1, -1) for own in parts)).ravel()
        loadings = jacobian(at, np.zeros(parts[0].loadings.shape[1]), len(values))
        has_se = np.isfinite(values) & np.isfinite(loadings).all(axis=1)
        loadings[~has_se] = 0.0
        outside = ((values < -1e-9) & (not rate.is_signed)) | (rate.is_chance & (values > 1 + 1e-9))
        status = np.select(
            [~np.isfinite(values), outside, ~loadings.any(axis=1)], [CONFOUNDED, OUT_OF_RANGE, BOUNDARY], OK
        )
        return Estimates(labels, values, loadings, status, has_se, LINKS[rate.links[0]])

    def _estimates(self, name: str) -> Estimates:
        model, parts = self.model, [own[name] for own in self._series]
        n_times = len(parts[0].values)
        by_time = np.arange(len(parts) * n_times).reshape(len(parts), n_times).T.ravel()
        values = np.concatenate([part.values for part in parts])[by_time]
        loadings = block_diag(*(part.loadings for part in parts))[by_time]
        deficit = np.concatenate([np.broadcast_to(part.deficit, n_times) for part in parts])[by_time]
        has_se = np.isfinite(values) & np.isfinite(loadings).all(axis=1)
        loadings[~has_se] = 0.0
        variance = (loadings**2).sum(axis=1)
        floor = model._counts[_FLOORS[name]].ravel() if name in _FLOORS else None
        outside = (values < (0 if floor is None else floor) - 1e-9) | ((name in _CHANCES) & (values > 1 + 1e-9))
        known = (name == "M") & (by_time % n_times == 0)
        status = np.select(
            [known, ~np.isfinite(values), outside, variance < 1e-20],
            [FIXED, CONFOUNDED, OUT_OF_RANGE, BOUNDARY],
            OK,
        )
        se = np.sqrt(np.where(variance + deficit > 0, variance + deficit, variance))
        link = LINKS["logit" if name in _CHANCES else "log"]
        return Estimates(
            at_times(model._classes, model._times[:n_times]),
            values,
            loadings,
            status,
            has_se,
            link,
            floor,
            se,
        )
