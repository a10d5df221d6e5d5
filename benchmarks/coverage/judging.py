"""What a study of the coverage table is, and how its intervals and tests are judged."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

import ddml
from ddml.results.density.slopes import checked_alternative, chosen_slopes, null_fit
from ddml.results.results import fit_of

_STAGES = (0, 2, 7, 19)


class Study(NamedTuple):
    """`run` takes a generator, simulates and fits one data set, and gives a `Covers` or `Rejects` for each label."""

    model: str
    scenario: str
    run: Callable
    n_sets: int = 400


class Covers(NamedTuple):
    """How many of a quantity's rows held the truth, and the error of their estimates."""

    hits: int
    rows: int
    error: float


class Rejects(NamedTuple):
    rejects: bool
    n_resamples: int = 0
    n_failed: int = 0


def covers(table, truth):
    """`truth` is a number, or one for each row. Fixed and confounded rows claim nothing, nor do those with no truth.

    Any other row without an interval is a miss.
    """
    truth = np.broadcast_to(np.asarray(truth, dtype=float), len(table))
    judged = ~np.isnan(truth)
    if "status" in table:
        judged &= ~table["status"].isin(["fixed", "confounded"]).to_numpy()
    hits = ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()[judged]
    return Covers(int(hits.sum()), len(hits), float(np.sum((table["estimate"] - truth).to_numpy()[judged])))


def density_rejects(fit, parameter, rng):
    """Whether `density_test` with 19 resamples rejects at 5%, which it does only if none fails or is as extreme.

    A few resamples settle that for most data sets, so the rest are drawn only when they matter.
    """
    inner = fit_of(fit)
    name, slopes = chosen_slopes(inner, parameter)
    sign = 1 if checked_alternative(None, name, len(slopes)) == "less" else -1
    if (null := null_fit(inner, dict.fromkeys(slopes, 0.0))) is None:
        raise ddml.ModelError("The model without density did not converge.")
    seeds, roots = np.random.SeedSequence(rng.integers(2**63)).spawn(_STAGES[-1]), np.empty(0)
    for start, stop in pairwise(_STAGES):
        if np.all(sign * roots > sign * null.root):
            roots = np.append(roots, null.resamples(seeds[start:stop]))
    return Rejects(bool(np.all(sign * roots > sign * null.root)), len(roots), int(np.isnan(roots).sum()))
