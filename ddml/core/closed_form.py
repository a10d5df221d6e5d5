"""Jolly-Seber estimates, which need no search, in the form that a likelihood fit gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ddml.arrays import Array
from ddml.core.layout import at_times
from ddml.design.links import LINKS
from ddml.design.parameter import Parameter
from ddml.inference.complex_step import jacobian
from ddml.inference.estimates import BOUNDARY, CONFOUNDED, FIXED, OK, OUT_OF_RANGE, Estimates
from ddml.likelihoods.jolly_seber import Series, jolly_seber

_CHANCES = ("phi", "p", "gamma")
_FLOORS = {"M": "m", "N": "n"}


@dataclass(frozen=True, eq=False)
class ClosedForm:
    """`counts` are by (occasion, class), under Jolly's letters."""

    counts: dict[str, Array]
    times: Array
    intervals: Array
    classes: pd.DataFrame
    bias_correction: bool
    resighting: bool = False

    @property
    def names(self) -> list[str]:
        return ["phi", "p", "M", "N", "B", "lam", "gamma", "f"]

    @cached_property
    def _series(self) -> list[dict[str, Series]]:
        by_class = [{letter: n[:, at] for letter, n in self.counts.items()} for at in range(len(self.classes))]
        return [jolly_seber(counts, self.intervals, self.bias_correction, self.resighting) for counts in by_class]

    def by_time(self, name: str) -> Estimates:
        return self.estimates(name)

    def function_of(
        self, names: Sequence[str], function: Callable[..., Array], labels: pd.DataFrame, rate: Parameter
    ) -> Estimates:
        parts = [self.estimates(name) for name in names]

        def at(errors: Array) -> Array:
            moved = (part.values + errors @ np.where(part.has_se[:, None], part.cov_root, np.nan).T for part in parts)
            return function(*(part.reshape(len(errors), len(self.times) - 1, -1) for part in moved))

        with np.errstate(all="ignore"):
            values = function(*(part.values.reshape(1, len(self.times) - 1, -1) for part in parts)).ravel()
        cov_root = jacobian(at, np.zeros(parts[0].cov_root.shape[1]), len(values))
        has_se = np.isfinite(values) & np.isfinite(cov_root).all(axis=1)
        cov_root[~has_se] = 0.0
        outside = ((values < -1e-9) & (not rate.is_signed)) | (rate.is_chance & (values > 1 + 1e-9))
        status = np.select(
            [~np.isfinite(values), outside, ~cov_root.any(axis=1)], [CONFOUNDED, OUT_OF_RANGE, BOUNDARY], OK
        )
        return Estimates(labels, values, cov_root, status, has_se, LINKS[rate.links[0]])

    def estimates(self, name: str) -> Estimates:
        parts = [of_class[name] for of_class in self._series]
        n_times = len(parts[0].values)
        by_time = np.arange(len(parts) * n_times).reshape(len(parts), n_times).T.ravel()
        values = np.concatenate([part.values for part in parts])[by_time]
        cov_root = block_diag(*(part.cov_root for part in parts))[by_time]
        deficit = np.concatenate([np.broadcast_to(part.deficit, n_times) for part in parts])[by_time]
        has_se = np.isfinite(values) & np.isfinite(cov_root).all(axis=1)
        cov_root[~has_se] = 0.0
        variance = (cov_root**2).sum(axis=1)
        floor = self.counts[_FLOORS[name]].ravel() if name in _FLOORS else None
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
            at_times(self.classes, self.times[:n_times]),
            values,
            cov_root,
            status,
            has_se,
            link,
            floor,
            se,
        )
