"""The parametric bootstrap: a model refitted to studies that are simulated from its own fit."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ddml.arrays import Array, Seed
from ddml.core.estimator import estimate
from ddml.core.fit import Fit
from ddml.errors import DdmlWarning, ModelError, ReliabilityWarning, listing, warn
from ddml.inference.estimates import CONFOUNDED, FIXED, Estimates
from ddml.inference.parallel import Jobs, parallel_map
from ddml.inference.resampling import check_failures, resample_seeds
from ddml.inference.solution import Quantity

# Given a refit, the point that made its data, and a generator.
Measure = Callable[[Fit[Any], Array, np.random.Generator], Array | float]


def measured_refits(
    fit: Fit[Any], measure: Measure, seeds: list[np.random.SeedSequence], n_jobs: Jobs, title: str
) -> Array:
    """The measure of each refit that converges."""
    if not fit.converged:
        raise ModelError("The fit did not converge, so there is nothing to simulate from. Simplify the model.")
    # A fit that cannot be simulated at all should say why.
    fit.problem.simulate(fit.point, np.random.default_rng(0))
    found = [one for one in parallel_map(partial(_refit, fit, measure), seeds, n_jobs, title) if one is not None]
    check_failures(len(seeds), len(seeds) - len(found))
    return np.array(found)


def bootstrap_intervals(
    fit: Fit[Any],
    quantity_of: Callable[[Fit[Any]], Quantity],
    estimates: Estimates,
    name: str,
    alpha: float,
    n_boot: int,
    seed: Seed,
    n_jobs: Jobs,
) -> Array:
    """Percentile intervals, with two ends for each row.

    A simulated study has animals of its own. So for what counts real animals, the percentiles are those of the errors
    that each refit makes about its own study.
    """
    if fit.problem.description.density:
        raise ModelError(
            "A plain bootstrap would double the bias of a slope on density. Use density_interval, or method='profile'."
        )
    original = quantity_of(fit)
    is_realised = original.realised is not None or original.outside_errors is not None
    measure = partial(_with_truth, quantity_of) if is_realised else partial(_draw, quantity_of, original, estimates)
    draws = measured_refits(fit, measure, resample_seeds(seed, n_boot, alpha), n_jobs, f"Bootstrap of {name}")
    draws = _less_errors(estimates, *draws.swapaxes(0, 1)) if is_realised else draws
    known, share = estimates.status != CONFOUNDED, np.isnan(draws).mean(axis=0)
    if (doubtful := known & (share > 0.05)).any():
        rows = listing(np.array(estimates.row_names(name))[doubtful])
        warn(f"Over 5% of the simulated studies gave no estimate of {rows}, which may bias it.", ReliabilityWarning)
    ends, known = np.full((len(known), 2), np.nan), known & (share < 0.5)
    if known.any():
        ends[known] = np.nanquantile(draws[:, known], [alpha / 2, 1 - alpha / 2], axis=0, method="weibull").T
    centre, link = estimates.values[:, None], estimates.link
    widened = centre + np.sqrt(fit.solution.c_hat) * (ends - centre)
    if estimates.floor is not None:
        # A simulated study has a catch of its own, which may be below the real one.
        widened = np.maximum(widened, estimates.floor[:, None])
    return np.clip(widened, np.minimum(link.lowest, ends[:, :1]), np.maximum(link.highest, ends[:, 1:]))


def _refit(fit: Fit[Any], measure: Measure, seed: np.random.SeedSequence) -> Array | float | None:
    rng, problem, point = np.random.default_rng(seed), fit.problem, fit.point.copy()
    point[problem.design.latent] = rng.standard_normal(len(problem.design.latent))
    with warnings.catch_warnings(action="ignore", category=DdmlWarning), np.errstate(all="ignore"):
        try:
            refit = estimate(problem.with_data(problem.simulate(point, rng)), reml=fit.reml)
            return measure(refit, point, rng) if refit.converged else None
        except ModelError:
            return None


def _draw(
    quantity_of: Callable[[Fit[Any]], Quantity],
    original: Quantity,
    estimates: Estimates,
    refit: Fit[Any],
    truth: Array,
    rng: np.random.Generator,
) -> Array:
    values = _estimated(refit, quantity_of(refit))
    if refit.problem.design.is_mixed:
        # Each study has random effects of its own, so what carries over is the error in predicting them.
        link = estimates.link
        true, seen, fitted = (
            link.predictors(np.clip(rows, link.lowest + 1e-12, link.highest - 1e-12))
            for rows in (original.function(truth[None]).ravel(), values, estimates.values)
        )
        linked = (estimates.values > link.lowest) & (estimates.values < link.highest)
        values = np.where(linked, link.values(fitted + seen - true), values)
    return values


def _estimated(refit: Fit[Any], quantity: Quantity) -> Array:
    found = refit.solution.estimates(quantity)
    return np.where(found.status == CONFOUNDED, np.nan, found.values)


def _with_truth(
    quantity_of: Callable[[Fit[Any]], Quantity], refit: Fit[Any], truth: Array, rng: np.random.Generator
) -> Array:
    """The estimates of a simulated study and its true values, both less any floor."""
    own = quantity_of(refit)
    if own.realised is not None:
        true = own.realised(truth, rng).ravel()
    else:
        errors = np.zeros((len(own.labels), 0)) if own.outside_errors is None else own.outside_errors
        true = own.function(truth[None]).ravel() + errors @ rng.standard_normal(errors.shape[1])
    return np.stack([_estimated(refit, own), true]) - (0.0 if own.floor is None else own.floor)


def _less_errors(estimates: Estimates, seen: Array, true: Array) -> Array:
    """Errors are ratios in a row that never falls below its floor, and else differences."""
    floor = 0.0 if estimates.floor is None else estimates.floor
    excess, is_signed = estimates.values - floor, ((seen < 0) | (true < 0)).any(axis=0)
    with np.errstate(all="ignore"):
        # Half an animal keeps the ratio of two small counts finite.
        scaled = np.maximum((excess + 0.5) * (true + 0.5) / (seen + 0.5) - 0.5, 0.0)
    draws = floor + np.where(is_signed | (excess < 0), excess + true - seen, scaled)
    return np.where(estimates.status == FIXED, estimates.values, draws)
