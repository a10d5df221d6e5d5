"""The checks that every bootstrap shares."""

from numbers import Integral

import numpy as np

from ddml.arrays import Seed
from ddml.errors import ModelError, ReliabilityWarning, warn
from ddml.inference.parallel import task_seeds

_FEWEST_RESAMPLES, _MOST_RESAMPLES, _MOST_STUDIES = 19, 100_000, 1_000_000


def check_resamples(n_boot: int) -> None:
    if not isinstance(n_boot, Integral) or n_boot < _FEWEST_RESAMPLES:
        raise ModelError(f"n_boot is {n_boot!r}. Give a whole number of at least {_FEWEST_RESAMPLES}.")
    if n_boot > _MOST_RESAMPLES:
        raise ModelError(
            f"n_boot is {n_boot:,}, and the limit is {_MOST_RESAMPLES:,}. Give fewer: 9,999 resamples already "
            "settle a p-value near 0.05 to within 0.005."
        )


def check_studies(n_combinations: int, n_sets: int) -> None:
    if n_combinations * n_sets > _MOST_STUDIES:
        raise ModelError(
            f"n_sets is {n_sets:,} for each of {n_combinations:,} combination(s), and the limit is {_MOST_STUDIES:,} "
            "simulated studies in all. Lower n_sets, or give shorter lists."
        )


def resample_seeds(seed: Seed, n_boot: int, alpha: float = 1.0) -> list[np.random.SeedSequence]:
    """`alpha` is that of a two-sided interval, whose tails need a resample each."""
    check_resamples(n_boot)
    if n_boot + 1 < 2 / alpha:
        raise ModelError(f"A {1 - alpha:.0%} interval needs n_boot of at least {2 / alpha - 1:.0f}.")
    return task_seeds(seed, n_boot)


def check_failures(n_boot: int, n_failed: int) -> None:
    if 2 * n_failed > n_boot:
        raise ModelError(f"{n_failed} of {n_boot} simulated studies could not be fitted. Simplify the model.")
    if n_failed > 0.05 * n_boot:
        warn(
            f"{n_failed} of {n_boot} simulated studies could not be fitted, which may bias the result.",
            ReliabilityWarning,
        )


def monte_carlo_error(pvalue: float, n_boot: int) -> float:
    # That no resample was milder does not show that none could be.
    share = min(pvalue, n_boot / (n_boot + 1))
    return float(np.sqrt(share * (1 - share) / n_boot))
