"""One map for seeded tasks, which gives the same results on any number of cores."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import TypeVar

import numpy as np

from ddml.arrays import Seed
from ddml.errors import ModelError

Task = TypeVar("Task")
Result = TypeVar("Result")


def task_seeds(seed: Seed, n_tasks: int) -> list[np.random.SeedSequence]:
    """A seed for each task. The first few do not depend on how many there are."""
    try:
        entropy = np.random.default_rng(seed).integers(2**63, size=2)
    except (TypeError, ValueError):
        raise ModelError(f"seed is {seed!r}. Give a whole number that is not negative.") from None
    return np.random.SeedSequence(entropy.tolist()).spawn(n_tasks)


def parallel_map(function: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: int, title: str) -> list[Result]:
    """The results in the order of the tasks. A terminal shows a progress bar."""
    # Imported here, so that a script that never resamples does not pay for them.
    from joblib import Parallel, delayed
    from tqdm import tqdm

    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ModelError(f"n_jobs is {n_jobs!r}. Give a number of processes, or -1 for every core.")
    results = Parallel(n_jobs=n_jobs, return_as="generator")(delayed(function)(task) for task in tasks)
    return list(tqdm(results, desc=title, total=len(tasks), disable=None, leave=False))
