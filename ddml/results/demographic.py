"""Errors that allow for demographic chance: the luck of single births and deaths.

Pradel's likelihood takes births as Poisson about their *expected* number, so each animal too many or too few is soon
forgotten. In nature births follow the *realised* population, which keeps that luck for good. To first order, an
estimate moves with each extra birth or survivor by the likelihood's own sensitivity to growth and survival. The
variance that this gives in nature takes the place of the one that it gives in the model.
"""

from dataclasses import replace
from typing import Any

import autograd.numpy as anp
import numpy as np

from ddml.arrays import Array
from ddml.core.fit import Fit
from ddml.design.design import Reals
from ddml.errors import ModelError
from ddml.inference.complex_step import jacobian
from ddml.inference.estimates import OK, Estimates
from ddml.inference.matrices import dense, row_norms
from ddml.likelihoods.traced import differentiated
from ddml.terms.captures.data import Captures
from ddml.terms.hidden.classes import class_mean
from ddml.terms.open.abundance import SEPARATE_GROWTH, Abundance
from ddml.terms.open.growth import per_animal_seen, pooled_trajectory
from ddml.terms.open.pradel import first_captures_of

RATES = ("lam", "lam_realized", "f", "gamma", "phi", "p")
SIZES = ("N", "index")


def has_demographic_errors(fit: Fit[Any]) -> bool:
    problem = fit.problem
    return isinstance(problem.data, Captures) and "eta" in problem.design.blocks and not problem.data.is_scaffold


def is_usual(fit: Fit[Any], name: str) -> bool:
    """Counts follow the realised population, so a smooth fit to them would else take its luck for expected growth."""
    has_counts, blocks = "abundance data" in fit.problem.description.options, fit.problem.design.blocks
    is_yearly = any("time" in blocks[rate].spec.formula.names for rate in {"lam", "f", "gamma"} & set(blocks))
    is_shared = SEPARATE_GROWTH.name not in blocks
    return has_counts and is_shared and not is_yearly and name in (*RATES, *SIZES) and has_demographic_errors(fit)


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
    if name == "N" and fit.problem.description.options & {"periods", "abundance data"} == {"periods"}:
        # Each period's own captures give the realised number.
        return estimates
    with np.errstate(all="ignore"):
        own = row_norms(estimates.cov_root) ** 2
        total = own + fit.solution.c_hat * _extra_variance(fit, name, estimates)
        factor = np.where(
            (estimates.status == OK) & (total > (0.0 if name in SIZES else own)), np.sqrt(total / own), 1.0
        )
    return replace(estimates, cov_root=dense(estimates.cov_root) * factor[:, None])


def _extra_variance(fit: Fit[Captures], name: str, estimates: Estimates) -> Array:
    problem, values = fit.problem, fit.problem.values(fit.point[None])
    path, scale = pooled_trajectory(values), per_animal_seen(problem, values)
    left, births = (scale * path.size[:, :-1] * path.spared)[0], np.maximum(scale * path.entries, 0.0)[0]
    phi, growth = (class_mean(values[rate], values)[0] for rate in ("survival", "growth"))
    deaths, first = left * phi * (1 - phi), (scale * path.size)[0, 0]

    def variance(by_birth: Array, by_survivor: Array) -> Array:
        return (by_birth**2 * births + by_survivor**2 * deaths).sum(axis=(1, 2))

    # Without counts, abundance is in proportion to the number caught, which the likelihood takes as given.
    parts, by_catch = _parts(fit, estimates) if name in SIZES else np.zeros((1, 1)), np.zeros((2, 1, *phi.shape))
    follows_catch = name == "N" and "abundance data" not in problem.description.options
    if follows_catch:
        by_catch = _catch_slopes(values)[:, None] * parts[:, None]
    by_survival, by_growth = (_sensitivities(fit, estimates, with_counts=True) + by_catch) / left
    if name in SIZES:
        by_growth = by_growth - _since(fit, name, len(parts))[..., None] * parts[:, None] / (growth * left)
    in_nature = variance(by_growth, by_survival + by_growth)
    # In the model an extra animal has no young, so later growth is the lower for as long as it lives.
    by_survival, by_growth = (_sensitivities(fit, estimates, with_counts=False) + by_catch) / left
    unborn = np.zeros((len(by_growth), len(phi) + 1, phi.shape[1]))
    for t in reversed(range(len(phi))):
        unborn[:, t] = path.spared[0, t] * (by_growth[:, t] * births[t] / left[t] + phi[t] * unborn[:, t + 1])
    by_birth = by_growth - unborn[:, 1:]
    by_founder = follows_catch * parts / first - unborn[:, 0]
    return in_nature - variance(by_birth, by_survival + by_birth) - (by_founder**2 * first).sum(axis=1)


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


def _catch_slopes(values: Reals) -> Array:
    """Those of the log of the number caught in survival and growth, by (2, time, stratum)."""

    def log_catch(traced: Reals) -> Any:
        return anp.log(anp.sum(class_mean(first_captures_of(traced), traced), axis=1)).sum(axis=1)

    slopes = differentiated(log_catch, values)[1]
    return np.array([slopes[rate].sum(axis=0) for rate in ("survival", "growth")])


def _parts(fit: Fit[Captures], estimates: Estimates) -> Array:
    """Each stratum's part of each row of sizes."""
    values, columns = fit.problem.values(fit.point[None]), [column for column in estimates.labels if column != "time"]
    members = fit.problem.layout.membership(columns)
    sizes = (per_animal_seen(fit.problem, values) * pooled_trajectory(values).size)[0]
    shares = sizes[:, None] * members.T / (sizes @ members)[:, :, None]
    return estimates.values[:, None] * shares.reshape(len(estimates.values), -1)


def _since(fit: Fit[Captures], name: str, n_rows: int) -> Array:
    """The power of each interval's growth in each row of sizes."""
    times = np.arange(len(fit.problem.layout.times))
    is_after = (times[:, None] > times[:-1]) * 1.0
    return (is_after - is_after[1] * (name == "index")).repeat(n_rows // len(times), axis=0)
