"""The checks that every bootstrap shares."""

from numbers import Integral

import numpy as np

from ddml.arrays import Seed
from ddml.errors import ModelError, ReliabilityWarning, warn
from ddml.inference.parallel import task_seeds

_FEWEST_RESAMPLES = 19


def resample_seeds(seed: Seed, n_boot: int, alpha: float = 1.0) -> list[np.random.SeedSequence]:
    """`alpha` is that of a two-sided interval, whose tails need a resample each."""
    if not isinstance(n_boot, Integral) or n_boot < _FEWEST_RESAMPLES:
        raise ModelError(f"n_boot is {n_boot!r}. Give a whole number of at least {_FEWEST_RESAMPLES}.")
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
