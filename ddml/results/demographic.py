"""Errors that allow for demographic chance: the luck of single births and deaths.

Pradel's likelihood takes births as Poisson about their *expected* number, so each animal too many or too few is soon
forgotten. In nature births follow the *realised* population, which keeps that luck for good. To first order, an
estimate moves with each extra birth or survivor by the likelihood's own sensitivity to growth and survival. The
variance that this gives in nature takes the place of the one that it gives in the model.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ddml.arrays import Array
from ddml.core.fit import Fit
from ddml.errors import ModelError
from ddml.inference.complex_step import jacobian
from ddml.inference.estimates import OK, Estimates
from ddml.inference.matrices import dense, row_norms
from ddml.terms.captures.data import Captures
from ddml.terms.hidden.classes import class_mean
from ddml.terms.open.abundance import SEPARATE_GROWTH, Abundance
from ddml.terms.open.growth import per_animal_seen, pooled_trajectory

RATES = ("lam", "lam_realized", "f", "gamma", "phi", "p")
SIZES = ("N", "index")


def has_demographic_errors(fit: Fit[Any]) -> bool:
    problem = fit.problem
    return isinstance(problem.data, Captures) and "eta" in problem.design.blocks and not problem.data.is_scaffold


def is_usual(fit: Fit[Any], name: str) -> bool:
    """Counts follow the realised population, so a fit to them would else take its luck for its expected growth."""
    has_counts = "abundance data" in fit.problem.description.options
    is_shared = SEPARATE_GROWTH.name not in fit.problem.design.blocks
    return has_counts and is_shared and name in (*RATES, *SIZES) and has_demographic_errors(fit)


def with_demographic_variance(fit: Fit[Any], name: str, estimates: Estimates) -> Estimates:
    """A rate's error is then about its expected value, and that of a size about the realised one."""
    if not has_demographic_errors(fit) or name not in (*RATES, *SIZES):
        raise ModelError(
            f"demographic=True serves {', '.join([*RATES, *SIZES])} in a Pradel model of capture histories. "
            "Leave it out."
        )
    design = fit.problem.design
    if any("time" in design.blocks[rate].predictor.random_terms for rate in {"lam", "f", "gamma"} & set(design.blocks)):
        # A random year effect on growth already holds it.
        return estimates
    with np.errstate(all="ignore"):
        own = row_norms(estimates.cov_root) ** 2
        total = own + fit.solution.c_hat * _extra_variance(fit, name, estimates)
        factor = np.where((estimates.status == OK) & (total > own), np.sqrt(total / own), 1.0)
    return replace(estimates, cov_root=dense(estimates.cov_root) * factor[:, None])


def _extra_variance(fit: Fit[Captures], name: str, estimates: Estimates) -> Array:
    problem, values = fit.problem, fit.problem.values(fit.point[None])
    path, scale = pooled_trajectory(values), per_animal_seen(problem, values)
    left, births = (scale * path.size[:, :-1] * path.spared)[0], np.maximum(scale * path.entries, 0.0)[0]
    phi, growth = (class_mean(values[rate], values)[0] for rate in ("survival", "growth"))
    deaths, first = left * phi * (1 - phi), (scale * path.size)[0, 0]

    def variance(by_birth: Array, by_survivor: Array) -> Array:
        return (by_birth**2 * births + by_survivor**2 * deaths).sum(axis=(1, 2))

    by_survival, by_growth = _sensitivities(fit, estimates, with_counts=True) / left
    if name in SIZES:
        by_growth = by_growth - _realised_change(fit, name, estimates) / (growth * left)
    in_nature = variance(by_growth, by_survival + by_growth)
    # In the model an extra animal has no young, so later growth is the lower for as long as it lives.
    by_survival, by_growth = _sensitivities(fit, estimates, with_counts=False) / left
    unborn = np.zeros((len(by_growth), len(phi) + 1, phi.shape[1]))
    for t in reversed(range(len(phi))):
        unborn[:, t] = path.spared[0, t] * (by_growth[:, t] * births[t] / left[t] + phi[t] * unborn[:, t + 1])
    by_birth = by_growth - unborn[:, 1:]
    return in_nature - variance(by_birth, by_survival + by_birth) - (unborn[:, 0] ** 2 * first).sum(axis=1)


def _sensitivities(fit: Fit[Captures], estimates: Estimates, *, with_counts: bool) -> Array:
    """How each estimate moves with the true survival and growth over each interval: by (2, row, time, stratum)."""
    problem, shape = fit.problem, (len(fit.problem.layout.intervals), fit.problem.layout.n_strata)

    def scores(points: Array) -> Array:
        values = problem.values(points)
        total = np.zeros((len(points), 2, *shape), points.dtype)
        for term, statistics in problem.terms:
            slopes = term.evaluate(statistics, values, 0.0)[1] if with_counts or not isinstance(term, Abundance) else {}
            for place, rate in enumerate(("survival", "growth")):
                # Hidden classes have the same luck.
                total[:, place] += slopes[rate].reshape(len(points), -1, *shape).sum(axis=1) if rate in slopes else 0.0
        return total

    root = dense(fit.solution.curvature.errors(-np.nan_to_num(jacobian(scores, fit.point, problem.cost))))
    moves = dense(estimates.cov_root)[:, : root.shape[1]] @ root.T / np.sqrt(fit.solution.c_hat)
    return moves.reshape(-1, 2, *shape).swapaxes(0, 1)


def _realised_change(fit: Fit[Captures], name: str, estimates: Estimates) -> Array:
    """How the realised value of each row moves with the log of growth, by (row, time, stratum)."""
    layout, values = fit.problem.layout, fit.problem.values(fit.point[None])
    columns = [column for column in estimates.labels if column != "time"]
    members, sizes = (
        layout.membership(columns),
        (per_animal_seen(fit.problem, values) * pooled_trajectory(values).size)[0],
    )
    weights = sizes[:, None] * members.T / (sizes @ members)[:, :, None]
    times = np.arange(len(layout.times))
    is_after = (times[:, None] > times[:-1]) * 1.0
    since = is_after - is_after[1] if name == "index" else is_after
    change = since[:, None, :, None] * weights[:, :, None, :]
    return estimates.values[:, None, None] * change.reshape(-1, *change.shape[2:])
