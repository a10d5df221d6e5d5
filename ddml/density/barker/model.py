"""The regression of a vital rate on estimated abundance (Barker, Fletcher and Scofield 2002)."""

from __future__ import annotations

import warnings
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from ddml.arrays import Array
from ddml.core.building import TimeCovariates
from ddml.density.barker import arrays
from ddml.density.barker.estimators import Line, Noisy, above, adjusted_line, precision_weights
from ddml.density.barker.pairs import pairs_from_fit
from ddml.density.barker.results import BarkerResults, Response, size_column
from ddml.design.basis import orthogonal_basis
from ddml.design.links import LINKS
from ddml.design.time_covariates import align_time_covariates
from ddml.errors import ModelError, ReliabilityWarning, choices, listing, warn

_LINKS = {"phi": ("identity", "logit", "log"), "f": ("identity", "log")}
_FEW_PAIRS, _FEW_ABOVE = 10, 5


class BarkerRegression(Model):
    """A regression adjusted for sampling error in its covariates (Barker, Fletcher and Scofield 2002).

    Error in abundance flattens the slope of a rate on it, and its covariance with the error of the rate
    makes a slope where there is none. The estimate removes both,
    ``inv(X'X - sum(exog_var)) (X'y - sum(cross_cov))``, and its errors come from the jackknife.
    Most users want `from_fit`.

    Parameters
    ----------
    endog : array, n
        The estimated rates.
    exog : array or DataFrame, n x k
        The covariates. As in statsmodels, the caller adds the constant.
    exog_var : array, n x k or n x k x k
        The sampling variances, or covariance matrices, of the rows of `exog`, given their true values.
    cross_cov : array, n x k, optional
        The sampling covariances of each row with its response. Leave it out only if they come from
        independent data.
    endog_cov : array, n or n x n, optional
        The sampling variances or covariance of `endog`. Only the naive fit and the weights use it.
    link : {"identity", "logit", "log"}
        The scale that `endog` is already on. It affects only ``logit_slope`` and ``odds_ratio``.
    threshold : float, optional
        The rate is level up to this value of ``N``, or else of the first covariate, and its slope holds above it.

    Examples
    --------
    >>> import ddml
    >>> estimates = ddml.JollySeber(ddml.load_sample()).fit()
    >>> ddml.BarkerRegression.from_fit(estimates).fit().params.index.tolist()
    ['const', 'N']
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        exog_var: Any,
        cross_cov: Any = None,
        endog_cov: Any = None,
        link: str = "identity",
        threshold: float | None = None,
    ) -> None:
        _require_link(link, "phi")
        response, columns = arrays.checked_variables(endog, exog)
        n, k = columns.shape
        _require_enough(n, k)
        if len(kept := orthogonal_basis(columns.to_numpy()).kept) < k:
            dependent = listing(np.delete(columns.columns, kept))
            raise ModelError(f"Earlier columns of exog determine {dependent}. Leave it out.")
        self.exog_var = arrays.checked_exog_var(exog_var, columns)
        self.cross_cov = np.zeros((n, k)) if cross_cov is None else arrays.checked_rows(cross_cov, columns, "cross_cov")
        self.endog_cov = None if endog_cov is None else arrays.checked_endog_cov(endog_cov, n)
        self._response = Response(link)
        super().__init__(response, columns)
        self.threshold = None if threshold is None else self._checked_threshold(threshold)

    @classmethod
    def from_fit(
        cls,
        fit: Any,
        *,
        rate: str = "phi",
        link: str = "identity",
        subset: str | None = None,
        time_covariates: TimeCovariates = None,
        threshold: float | None = None,
    ) -> BarkerRegression:
        """The regression of a rate on abundance at the start of its interval, with params "const" and "N".

        Parameters
        ----------
        fit : results of JollySeber, Pradel, POPAN, RobustDesign or RobustPradel
            The rate, recruitment and ``f0`` must vary freely by time. Abundance is summed over the groups.
        rate : {"phi", "f"}
            Survival, or recruits per animal.
        link : {"identity", "logit", "log"}
            The scale of the rate. The default keeps estimates above 1. The paper's logit has to drop
            them, and can give the wrong sign when survival is high, so it warns.
        subset : str, optional
            A query that chooses groups, such as ``"sex == 'Female'"``.
        time_covariates : DataFrame or dict of lists, optional
            Further covariates, known without error, with one value an occasion.
        threshold : float, optional
            A number of animals. Up to it the rate is level, at "const", and "N" is its slope above it.

        Returns
        -------
        BarkerRegression
            The model, ready for `fit`.

        Examples
        --------
        >>> import ddml
        >>> estimates = ddml.JollySeber(ddml.load_sample()).fit()
        >>> ddml.BarkerRegression.from_fit(estimates, rate="f").fit().params.index.tolist()
        ['const', 'N']
        """
        if rate not in _LINKS:
            raise ModelError(f"rate is {rate!r}. Give 'phi' for survival or 'f' for recruitment.")
        _require_link(link, rate)
        notes: list[str] = []
        pairs, times = pairs_from_fit(fit, rate, subset, notes)
        scale = LINKS[link]
        if link == "logit":
            notes.append(
                "On the logit scale the adjustment fails when survival is near 1, and can give the wrong sign. "
                "The default link is safer, and also gives a logit slope."
            )
        inside = (pairs.rate > scale.lowest + 1e-6) & (pairs.rate < scale.highest - 1e-6)
        if not inside.all():
            notes.append(
                f"Left out time {listing(pairs.times[~inside])}, where {rate} has no {link}. That may bias the "
                "slope; the default link keeps every estimate."
            )
            pairs = pairs.take(np.flatnonzero(inside))
        for note in notes:
            warn(note, ReliabilityWarning)
        _require_enough(len(pairs.times), 2)

        response = scale.predictors(pairs.rate)
        stretch = 1 / scale.slope(response, pairs.rate)
        index = pd.Index(pairs.times, name="time")
        exog = pd.DataFrame({"const": 1.0, "N": pairs.size}, index=index)
        for name, column in align_time_covariates(time_covariates, times).items():
            if name in exog or isinstance(column, pd.Categorical):
                raise ModelError(f"time_covariates[{name!r}] must hold numbers, and not be called 'const' or 'N'.")
            exog[name] = column[np.searchsorted(times, pairs.times)]
        only_size = exog.columns == "N"
        model = cls(
            pd.Series(response, index=index, name=rate if link == "identity" else f"{link}({rate})"),
            exog,
            exog_var=np.outer(pairs.size_var, only_size),
            cross_cov=np.outer(pairs.cross_cov * stretch, only_size),
            endog_cov=pairs.rate_cov * np.outer(stretch, stretch),
            link=link,
            threshold=threshold,
        )
        model._response = Response(link, rate, notes)
        return model

    def fit(self, *, use_t: bool = False, weighted: bool = False) -> BarkerResults:
        """Estimate the coefficients.

        Parameters
        ----------
        use_t : bool
            Whether intervals and tests use Student's distribution. By default they are normal, as in the paper.
        weighted : bool
            Whether each pair counts by the inverse of its variance around the line, which is the process variance
            plus its own sampling variance. That gains precision where effort differed much between occasions.

        Returns
        -------
        BarkerResults
        """
        data = Noisy(self.endog, self.exog, self.exog_var, self.cross_cov, np.ones(len(self.endog)))
        subject = listing(np.array(self.exog_names)[self.exog_var.any(axis=(0, 1))])
        if self.threshold is not None:
            data, subject = above(data, size_column(self), self.threshold), f"{subject} above {self.threshold:g}"
        line = _checked_line(data, subject)
        if weighted:
            if self.endog_cov is None:
                raise ModelError("Weights come from the sampling variances of the response. Give endog_cov.")
            # Weights must not follow an estimate's own error, as its place beside a threshold would.
            active = 1.0 if self.threshold is None else np.mean(self.exog[:, size_column(self)] > self.threshold)
            typical = data._replace(exog_var=active * self.exog_var, cross_cov=active * self.cross_cov)
            data = data._replace(weights=precision_weights(typical, line.params, np.diag(self.endog_cov)))
            line = _checked_line(data, subject)
        deviations, n = line.replicates - line.replicates.mean(axis=0), len(line.replicates)
        doubts = self._doubts(line.share, subject, line.decisive)
        for doubt in doubts:
            warn(doubt, ReliabilityWarning)
        covariance = (n - 1) / n * deviations.T @ deviations
        weights = data.weights if weighted else None
        return BarkerResults(self, line.params, covariance, self._response, line.share, doubts, use_t, weights)

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available.

        Parameters
        ----------
        *args, **kwargs
            They are ignored, and the call raises `ModelError`.
        """
        raise ModelError("There is no predict. The line is params['const'] + params['N'] * N.")

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: a formula cannot say what the sampling errors are.

        Parameters
        ----------
        *args, **kwargs
            They are ignored, and the call raises `ModelError`.
        """
        raise ModelError("Use BarkerRegression.from_fit, or pass arrays with their sampling variances.")

    def _checked_threshold(self, threshold: float) -> float:
        column = size_column(self)
        name, sizes = self.exog_names[column], np.sort(self.exog[:, column])
        if np.delete(self.exog_var.any(axis=(0, 1)) | self.cross_cov.any(axis=0), column).any():
            raise ModelError(
                f"With a threshold, only {name} may have sampling errors. Put the covariate that has them first."
            )
        if not isinstance(threshold, Real) or not sizes[0] < float(threshold) < sizes[-2]:
            raise ModelError(
                f"threshold is {threshold!r}. Give a value of {name} between {sizes[0]:.4g} and {sizes[-2]:.4g}, so "
                "that a pair lies below it and two above."
            )
        return float(threshold)

    def _doubts(self, share: float, subject: str, decisive: Array) -> list[str]:
        doubts = []
        if not self.k_constant:
            doubts.append("exog has no constant, so the line is forced through 0. Add one with add_constant.")
        if share > 0.5:
            doubts.append(
                f"Sampling error accounts for most of the variance of {subject} ({share:.0%}), so the adjusted "
                "slope is unstable. Do not rely on it."
            )
        if decisive.any():
            doubts.append(
                f"Without the pair at {listing(self.data.row_labels[decisive])}, no true variation would be left "
                "in the covariates, so the jackknife errors are unreliable."
            )
        if len(decisive) < _FEW_PAIRS:
            doubts.append(f"There are only {len(decisive)} pairs, so the jackknife errors are rough.")
        if self.threshold is not None and (n := np.sum(self.exog[:, size_column(self)] > self.threshold)) < _FEW_ABOVE:
            doubts.append(f"Only {n} pairs lie above the threshold, so the slope and its error are rough.")
        return doubts


def restored_barker(state: dict[str, Any]) -> BarkerResults:
    model = BarkerRegression(state["endog"], state["exog"], **state["options"])
    model._response = model._response._replace(rate=state["rate"], notes=state["notes"])
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        return model.fit(use_t=state["use_t"], weighted=state.get("weighted", False))


def _checked_line(data: Noisy, subject: str) -> Line:
    if (share := (line := adjusted_line(data)).share) >= 1:
        raise ModelError(
            f"Sampling error accounts for all the variance of {subject}: it is put at {share:.0%} of the variance "
            "seen. No true variation is left to regress on. That takes higher capture rates, or a population that "
            "varies more."
        )
    return line


def _require_link(link: str, rate: str) -> None:
    if link not in _LINKS[rate]:
        raise ModelError(f"link: {link!r} is not a scale for this rate. {choices(link, _LINKS[rate])}")


def _require_enough(n: int, k: int) -> None:
    if n < k + 2:
        raise ModelError(
            f"The regression has {n} usable pair(s), and {k} coefficients need at least {k + 2}. A study gives "
            "three pairs fewer than it has occasions, and fewer still if recaptures are sparse."
        )
