"""A time covariate that is itself an estimate, written me(x, se).

Its true values are normal over the years, and each estimate is normal about its true value. Given the estimates, the
true values are normal again, and a standard normal latent coordinate places each within that distribution.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ddml.arrays import Array
from ddml.errors import ModelError


class Measurements(NamedTuple):
    """By occasion, with NaN where there is none. `column` is the term as the formula spells it."""

    column: str
    values: Array
    errors: Array


class LatentCovariate:
    """Its coordinates are the mean of the true values, the log of their standard deviation, and the latent values."""

    def __init__(self, name: str, given: Measurements) -> None:
        self.given, self.occasions = given, np.flatnonzero(~np.isnan(given.values))
        self._values, self._variances = given.values[self.occasions], given.errors[self.occasions] ** 2
        self.names, self.size = [f"{name}.mean", f"{name}.log_sd"], 2 + len(self.occasions)
        self._spread, self._greatest = float(self._values.std()), 0.0
        self.to_coefficients = np.diag([self._spread, 1.0])
        if len(self.occasions) < 4 or not self._spread:
            raise ModelError(f"{given.column} needs estimates at four times or more, and they must differ.")
        top = np.log(self._spread)
        best = minimize_scalar(
            lambda log_sd: -self.log_density(self._at(log_sd)[None])[0],
            bounds=(top - 6, top + 2),
            options={"xatol": 1e-9},
        )
        if best.x < top - 4:
            raise ModelError(
                f"{given.column}: the estimates vary no more than their errors explain, so no true variation is left "
                "to have an effect. Leave the covariate out."
            )
        self.start, self._greatest = self._at(best.x), -best.fun

    def log_density(self, coordinates: Array) -> Array:
        """That of the estimates, less its own maximum, so that a model can be ranked with one that lacks the term."""
        residuals, totals = self._parts(coordinates.real)
        return -(np.log(totals) + residuals**2 / totals).sum(axis=1) / 2 - self._greatest

    def corrections(self, coordinates: Array) -> Array:
        """The true value less the estimate, at every occasion."""
        residuals, totals = self._parts(coordinates)
        noise = self._variances / totals
        corrections = np.zeros((len(coordinates), len(self.given.values)), dtype=coordinates.dtype)
        corrections[:, self.occasions] = self._doubts(coordinates, totals) * coordinates[:, 2:] - noise * residuals
        return corrections

    def pull_back(self, coordinates: Array, d_corrections: Array) -> Array:
        """The gradient of `log_density`, and of whatever has this gradient in the corrections."""
        (residuals, totals), pulls = self._parts(coordinates), d_corrections[:, self.occasions]
        noise, doubts = self._variances / totals, self._doubts(coordinates, totals)
        d_mean = self._spread * (residuals / totals + pulls * noise)
        d_log_sd = (residuals**2 / totals - 1) * (1 - noise)
        d_log_sd = d_log_sd + pulls * noise * (2 * (1 - noise) * residuals + doubts * coordinates[:, 2:])
        return np.column_stack([d_mean.sum(axis=1), d_log_sd.sum(axis=1), pulls * doubts])

    def _at(self, log_sd: float) -> Array:
        mean = np.average(self._values, weights=1 / (np.exp(2 * log_sd) + self._variances))
        return np.concatenate([[mean / self._spread, log_sd], np.zeros(len(self.occasions))])

    def _parts(self, coordinates: Array) -> tuple[Array, Array]:
        return self._values - self._spread * coordinates[:, :1], np.exp(2 * coordinates[:, 1:2]) + self._variances

    def _doubts(self, coordinates: Array, totals: Array) -> Array:
        return np.exp(coordinates[:, 1:2]) * np.sqrt(self._variances) / np.sqrt(totals)
