"""Counts or estimates of abundance, given the expected sizes. Those are by (batch, observation)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import autograd.numpy as anp
import numpy as np
from scipy import special

from ddml.arrays import Array
from ddml.likelihoods.traced import log1p, log_orderings

OF_ESTIMATES, OF_COUNTS = ("normal", "lognormal"), ("poisson", "negative_binomial")


@dataclass(frozen=True)
class Observations:
    """For estimates, `root` is the Cholesky factor of their covariance, which if lognormal is that of their logs."""

    distribution: str
    values: Array
    root: Array

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.root).T

    def log_likelihood(self, sizes: Any, dispersion: Any = None) -> Any:
        """A negative binomial count has the variance ``size + dispersion size^2``."""
        values = self.values
        if self.distribution in OF_ESTIMATES:
            is_log = self.distribution == "lognormal"
            errors = anp.dot(np.log(values) - anp.log(sizes) if is_log else values - sizes, self._whitening)
            return self.saturated() - anp.sum(errors * errors, axis=1) / 2
        terms = values * anp.log(sizes) - special.gammaln(values + 1)
        if self.distribution == "poisson":
            return anp.sum(terms - sizes, axis=1)
        dispersion = dispersion * np.ones(len(values))
        terms = terms + log_orderings(1 / dispersion - 1, values) + values * anp.log(dispersion)
        return anp.sum(terms - (values + 1 / dispersion) * log1p(dispersion * sizes), axis=1)

    def saturated(self) -> float:
        values = self.values
        if self.distribution in OF_COUNTS:
            return float(np.sum(special.xlogy(values, values) - values - special.gammaln(values + 1)))
        stretch = np.log(values).sum() if self.distribution == "lognormal" else 0.0
        return float(-np.log(np.sqrt(2 * np.pi) * np.diag(self.root)).sum() - stretch)

    def drawn(self, sizes: Array, dispersion: float, rng: np.random.Generator) -> "Observations":
        if self.distribution in OF_ESTIMATES:
            errors = self.root @ rng.standard_normal(len(sizes))
            return replace(self, values=sizes * np.exp(errors) if self.distribution == "lognormal" else sizes + errors)
        means = sizes * rng.gamma(1 / dispersion, dispersion, len(sizes)) if dispersion > 1e-12 else sizes
        return replace(self, values=rng.poisson(means).astype(float))
