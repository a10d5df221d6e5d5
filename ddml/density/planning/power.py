"""The power of the density test in a planned study, by simulation."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Seed
from ddml.data.files import FilePath
from ddml.density.planning.journal import Journal
from ddml.density.planning.results import PowerResults
from ddml.density.planning.studies import Plan, planned_study
from ddml.errors import DataError, DdmlWarning, ModelError
from ddml.inference.parallel import Jobs, as_finished, task_seeds
from ddml.inference.resampling import check_resamples, check_studies
from ddml.models.density.pradel import DensityPradel
from ddml.results.density.slopes import null_fit
from ddml.results.results import fit_of

_RESAMPLES_AT_ONCE = 20
# Each setting's kind, and the open range that it lies in.
_RANGES = {
    "n_occasions": (Integral, 4, 201),
    "n_marked": (Integral, 0, 1e6),
    "p": (Real, 0.001, 1),
    "slope": (Real, -np.inf, np.inf),
    "phi": (Real, 0, 1),
    "growth": (Real, 0, np.inf),
    "sd": (Real, -1e-300, np.inf),
    "n_sets": (Integral, 0, np.inf),
}


def power(
    *,
    n_occasions: int | Sequence[int],
    n_marked: int | Sequence[int],
    p: float | Sequence[float],
    slope: float | Sequence[float],
    phi: float | Sequence[float] = 0.5,
    growth: float | Sequence[float] = 1.0,
    sd: float | Sequence[float] = 0.1,
    n_sets: int = 100,
    n_boot: int = 39,
    alpha: float = 0.05,
    seed: Seed = None,
    n_jobs: Jobs = 1,
    file: FilePath | None = None,
) -> PowerResults:
    """How often `DensityPradel`'s test finds a slope on growth in simulated studies. Lists give every combination.

    Log growth is ``log(growth) + slope * log(N / N at first)``, with yearly noise. Each study is fitted with the
    default formulas and tested as a real one would be.

    Parameters
    ----------
    n_occasions : int
        The years of the study.
    n_marked : int
        The animals that are expected to be caught in the first year. The population starts at ``n_marked / p``.
    p, phi : float
        The chances of capture and of survival.
    slope : float
        At -1, the population returns to its equilibrium in one year. At 0, the result is the level of the test.
    growth : float
        Growth at the first size. At 1 the population starts at its equilibrium, where power is lowest.
    sd : float
        The yearly standard deviation of log growth, and of the logits of survival and capture.
    n_sets, n_boot : int
        The studies for each combination, and the resamples in each test. More resamples add a little power.
    alpha : float
        The level of the one-sided test.
    seed, n_jobs : optional
        As in ``density_test``.
    file : path, optional
        Each finished study is added to it. The same call then resumes, also with more sets or combinations.

    Returns
    -------
    PowerResults
        Its ``table`` has the power for each combination.

    Examples
    --------
    >>> import ddml
    >>> ddml.power(n_occasions=8, n_marked=100, p=0.8, slope=-0.5, n_sets=2, n_boot=19, seed=1).table["n_sets"].item()
    2
    """
    settings = dict(zip(Plan._fields, (n_occasions, n_marked, p, slope, phi, growth, sd), strict=True))
    values = [_checked(name, given) for name, given in settings.items()]
    check_resamples(n_boot)
    if (
        not isinstance(alpha, Real)
        or not 1 <= float(alpha) * (n_boot + 1) + 1e-9 < n_boot
        or len(_checked("n_sets", n_sets)) > 1
    ):
        raise ModelError("Give one n_sets, and an alpha below 1 and of at least 1 / (n_boot + 1).")
    check_studies(math.prod(map(len, values)), _checked("n_sets", n_sets)[0])
    plans = [Plan(*combination) for combination in itertools.product(*values)]
    entropy = task_seeds(seed, 1)[0].generate_state(4).tolist()
    journal = Journal(
        file, {"n_boot": int(n_boot), "alpha": float(alpha), "entropy": entropy}, has_seed=seed is not None
    )
    wanted = [(plan, number) for number in range(n_sets) for plan in plans]
    tasks = [task for task in wanted if task not in journal.outcomes]
    for position, outcome in as_finished(partial(_rejects, **journal.settings), tasks, n_jobs, "Power", batch=1):
        journal.add(tasks[position], outcome)
    rows = [(*plan, number, journal.outcomes[plan, number]) for plan, number in wanted]
    return PowerResults(pd.DataFrame(rows, columns=[*Plan._fields, "set", "rejects"]).astype({"rejects": float}), alpha)


def _checked(name: str, given: Any) -> list[Any]:
    (kind, low, high), values = _RANGES[name], np.ravel(np.array(given, dtype=object)).tolist()
    if not values or not all(isinstance(one, kind) and low < one < high for one in values):  # type: ignore[operator]
        number = "a whole number" if kind is Integral else "a number"
        raise ModelError(f"{name} is {given!r}. Give {number} above {round(low, 3) + 0:g} and below {high:g}.")
    return list(dict.fromkeys(int(one) if kind is Integral else float(one) for one in values))


def _rejects(task: tuple[Plan, int], n_boot: int, alpha: float, entropy: list[int]) -> bool | None:
    """None if the study cannot be tested. Its seed depends on its own plan and number alone."""
    plan, number = task
    of_study, *seeds = np.random.SeedSequence(
        [*entropy, number, *np.array(plan, float).view(np.uint64).tolist()]
    ).spawn(n_boot + 1)
    with warnings.catch_warnings(action="ignore", category=DdmlWarning):
        try:
            fit = fit_of(DensityPradel(planned_study(plan, np.random.default_rng(of_study))).fit())
            null = null_fit(fit, dict.fromkeys(fit.problem.design.slopes["lam"], 0.0)) if fit.converged else None
        except (DataError, ModelError):
            null = None
        if null is None:
            return None
        n_below, n_fitted = 0, 0
        for start in range(0, n_boot, size := min(null.stack_size, _RESAMPLES_AT_ONCE)):
            roots = null.resamples(seeds[start : start + size])
            n_below, n_fitted = n_below + int(np.sum(roots <= null.root)), n_fitted + int(np.isfinite(roots).sum())
            # No later resample can change the verdict.
            if n_below + 1 > alpha * (n_boot + 1) + 1e-9:
                return False
    return bool(n_below + 1 <= alpha * (n_fitted + 1) + 1e-9)
