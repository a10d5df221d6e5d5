"""The test and the interval of a slope on density, calibrated by simulation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np
from scipy.special import chdtrc, ndtr

from ddml.arrays import Array, Seed
from ddml.density.bootstrap import Hypothesis
from ddml.errors import ModelError, ReliabilityWarning, warn
from ddml.inference.parallel import parallel_map, task_seeds

ALTERNATIVES = ("less", "greater", "two-sided")
_FEWEST_RESAMPLES, _MOST_EXTENSIONS = 19, 5


@dataclass(frozen=True)
class DensityTest:
    """A parametric bootstrap test of density dependence.

    Attributes
    ----------
    statistic : float
        The root of twice the log-likelihood ratio, with the sign of the slope if there is only one.
    pvalue : float
        The share of simulated statistics that are as extreme, the observed one included.
    pvalue_asymptotic : float
        The p-value by the usual chi-square theory, which is too small for growth.
    n_boot, n_failed : int
        The studies simulated, and those left out because a refit failed.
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

    def __str__(self) -> str:
        return (
            f"Density dependence of {self.parameter} ({self.alternative}): statistic {self.statistic:.3f}, "
            f"p = {self.pvalue:.3g} from {self.n_boot} resamples, of which {self.n_failed} failed "
            f"(asymptotic p = {self.pvalue_asymptotic:.3g})"
        )


@dataclass(frozen=True)
class DensityInterval:
    """A slope corrected for bias, with the interval of slopes that the bootstrap test does not reject.

    Attributes
    ----------
    estimate : float
        The slope under which the observed statistic would be the median.
    lower, upper : float
        The ends. One that the search did not reach is infinite.
    uncorrected : float
        The maximum-likelihood slope.
    n_boot, n_failed : int
        The studies simulated over all trial slopes, and those left out because a refit failed.
    """

    parameter: str
    estimate: float
    lower: float
    upper: float
    alpha: float
    uncorrected: float
    n_boot: int
    n_failed: int

    def __str__(self) -> str:
        return (
            f"Slope of {self.parameter} on density: {self.estimate:.3g} ({self.uncorrected:.3g} before correction), "
            f"{1 - self.alpha:.0%} interval {self.lower:.3g} to {self.upper:.3g}, from {self.n_boot} resamples, of "
            f"which {self.n_failed} failed"
        )


def resample_seeds(seed: Seed, n_boot: int) -> list[np.random.SeedSequence]:
    if not isinstance(n_boot, Integral) or n_boot < _FEWEST_RESAMPLES:
        raise ModelError(f"n_boot is {n_boot!r}. Give a whole number of at least {_FEWEST_RESAMPLES}.")
    return task_seeds(seed, n_boot)


def bootstrap_test(
    null: Hypothesis, name: str, alternative: str, seeds: list[np.random.SeedSequence], n_jobs: int
) -> DensityTest:
    roots = _simulated_roots(null, seeds, n_jobs, "Density test")
    _check_failures(len(seeds), len(seeds) - len(roots))
    root, df = null.root, len(null.held)
    below, above = ((1 + np.sum(tail)) / (1 + len(roots)) for tail in (roots <= root, roots >= root))
    pvalue, asymptotic = {
        "less": (below, ndtr(root)),
        "greater": (above, ndtr(-root)),
        "two-sided": (min(1.0, 2 * min(below, above)) if df == 1 else above, chdtrc(df, root**2)),
    }[alternative]
    return DensityTest(
        name, alternative, root, float(pvalue), float(asymptotic), len(seeds), len(seeds) - len(roots), roots
    )


def inverted_test(
    hypothesis_at: Callable[[float], Hypothesis | None],
    name: str,
    slope: float,
    se: float,
    alpha: float,
    seeds: list[np.random.SeedSequence],
    n_jobs: int,
) -> DensityInterval:
    """Test a grid of slopes, and interpolate where the observed root crosses the simulated quantiles."""
    margins: dict[float, Array] = {}
    counts = []

    def test(trial: float) -> None:
        null = hypothesis_at(trial)
        roots = np.empty(0) if null is None else _simulated_roots(null, seeds, n_jobs, f"Slope {trial:.3g}")
        if null is not None and 2 * len(roots) > len(seeds):
            counts.append(len(roots))
            margins[trial] = null.root - np.quantile(roots, [1 - alpha / 2, 0.5, alpha / 2], method="weibull")

    for trial in slope + se * np.array([-2.0, -0.5, 0.75, 2.0]):
        test(trial)
    for end, direction in ((0, -1), (2, 1)):
        trial = slope + 2 * se * direction
        for extension in range(_MOST_EXTENSIONS):
            if any(margin[end] * direction < 0 for at, margin in margins.items() if (at - slope) * direction > se):
                break
            trial += direction * se * 1.5**extension
            test(trial)
    # The quantiles dip where the population is a random walk, so a line between two trials would miss it.
    if margins and min(margins) < 0 < max(margins) + se:
        test(0.0)
        if max(margins) == 0 and margins[0.0][2] > 0:
            test(se)
    if len(margins) < 2:
        raise ModelError("Too many refits failed to find an interval. Simplify the model.")
    n_boot, n_failed = len(counts) * len(seeds), len(counts) * len(seeds) - sum(counts)
    _check_failures(n_boot, n_failed)
    trials = np.array(sorted(margins))
    high, middle, low = np.array([margins[trial] for trial in trials]).T
    lower, upper = -_last_crossing(-trials[::-1], -high[::-1]), _last_crossing(trials, low)
    if not np.isfinite(upper - lower):
        warn("The test rejects no slope far enough out on one side, so that end is infinite.", ReliabilityWarning)
    return DensityInterval(name, _last_crossing(trials, middle), lower, upper, alpha, slope, n_boot, n_failed)


def _last_crossing(trials: Array, margins: Array) -> float:
    """The greatest trial value at which the margin falls through 0."""
    if margins[-1] >= 0:
        return np.inf
    if not np.any(margins >= 0):
        return -np.inf
    last = np.flatnonzero(margins >= 0)[-1]
    return float(np.interp(0.0, -margins[last : last + 2], trials[last : last + 2]))


def _simulated_roots(null: Hypothesis, seeds: list[np.random.SeedSequence], n_jobs: int, title: str) -> Array:
    roots = np.array(parallel_map(null.resample, seeds, n_jobs, title))
    return roots[~np.isnan(roots)]


def _check_failures(n_boot: int, n_failed: int) -> None:
    if 2 * n_failed > n_boot:
        raise ModelError(f"{n_failed} of {n_boot} simulated studies could not be fitted. Simplify the model.")
    if n_failed > 0.05 * n_boot:
        warn(
            f"{n_failed} of {n_boot} simulated studies could not be fitted, which may bias the result.",
            ReliabilityWarning,
        )
