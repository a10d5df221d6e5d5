"""The test of a slope on density, calibrated by simulation."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtrc, ndtr

from ddml.arrays import Array
from ddml.core.problem import Null
from ddml.inference.parallel import Jobs, parallel_map
from ddml.inference.resampling import check_failures, monte_carlo_error

ALTERNATIVES = ("less", "greater", "two-sided")


@dataclass(frozen=True)
class DensityTest:
    """A parametric bootstrap test of density dependence.

    Attributes
    ----------
    parameter, alternative : str
        The rate whose slope was tested, and the direction of the test.
    statistic : float
        The root of twice the log-likelihood ratio, with the sign of the slope if there is only one.
    pvalue : float
        The share of simulated statistics that are as extreme, the observed one included. A resample that could not be
        fitted counts as extreme, so that failures never make the result look better.
    pvalue_se : float
        Its Monte Carlo error, which more resamples would reduce.
    pvalue_asymptotic : float
        The p-value by the usual chi-square theory, which is too small for growth.
    n_boot, n_failed : int
        The studies simulated, and those whose refit failed.
    simulated : array
        The statistics of the others.
    """

    parameter: str
    alternative: str
    statistic: float
    pvalue: float
    pvalue_asymptotic: float
    n_boot: int
    n_failed: int
    simulated: Array = field(repr=False, compare=False)
    _n_slopes: int = field(default=1, repr=False)

    @property
    def pvalue_se(self) -> float:
        """The Monte Carlo error of the p-value."""
        tails = 2 if self.alternative == "two-sided" and self._n_slopes == 1 else 1
        return tails * monte_carlo_error(self.pvalue / tails, self.n_boot)

    def __str__(self) -> str:
        return (
            f"Density dependence of {self.parameter} ({self.alternative}): statistic {self.statistic:.3f}, "
            f"p = {self.pvalue:.3g} (Monte Carlo error {self.pvalue_se:.2g}) from {self.n_boot} resamples, of "
            f"which {self.n_failed} failed (asymptotic p = {self.pvalue_asymptotic:.3g})"
        )


def bootstrap_test(
    null: Null, name: str, alternative: str, seeds: list[np.random.SeedSequence], n_jobs: Jobs, df: int
) -> DensityTest:
    roots = simulated_roots(null, seeds, n_jobs, "Density test")
    check_failures(len(seeds), len(seeds) - len(roots))
    root = null.root
    below, above = ((1 + len(seeds) - np.sum(milder)) / (1 + len(seeds)) for milder in (roots > root, roots < root))
    pvalue, asymptotic = {
        "less": (below, ndtr(root)),
        "greater": (above, ndtr(-root)),
        "two-sided": (min(1.0, 2 * min(below, above)) if df == 1 else above, chdtrc(df, root**2)),
    }[alternative]
    return DensityTest(
        name, alternative, root, float(pvalue), float(asymptotic), len(seeds), len(seeds) - len(roots), roots, df
    )


def simulated_roots(null: Null, seeds: list[np.random.SeedSequence], n_jobs: Jobs, title: str) -> Array:
    """The stacks do not depend on the number of workers, so neither does the rounding."""
    size = -(-len(seeds) // -(-len(seeds) // null.stack_size))
    stacks = [seeds[start : start + size] for start in range(0, len(seeds), size)]
    roots = np.concatenate(parallel_map(null.resamples, stacks, n_jobs, title))
    return roots[~np.isnan(roots)]
