"""Profile-likelihood intervals and curves for the rows of any quantity."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.core.fit import Fit
from ddml.core.stack import laplace_of
from ddml.design.links import LINKS, Link
from ddml.design.predictor import TYPICAL_SD
from ddml.errors import ConvergenceWarning, ModelError, listing, warn
from ddml.escaping import printable
from ddml.inference.estimates import CONFOUNDED, FIXED, Estimates, normal_quantile
from ddml.inference.maximum import Search
from ddml.inference.mixed.predictive import Predictive
from ddml.inference.mixed.profile_ends import profile_ends
from ddml.inference.mixed.refitting import refit
from ddml.inference.mixed.scoring import LEAST_SD
from ddml.inference.parallel import Jobs, parallel_map
from ddml.inference.penalised_profile import Knot, Row, RowProfile
from ddml.inference.profile import profile_end
from ddml.inference.solution import Quantity
from ddml.plots.figures import profile_plot
from ddml.results.sandwich import warn_if_sandwich

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KNOTS_A_SIDE, _BEYOND, _HESSIAN_CELLS = 12, 1.35, 3_000_000
# Each end is checked from further starts below this many observations a coefficient, in a model up to this size.
_SPARSE, _CHEAP, _FURTHER_STARTS = 10, 2000, 6


@dataclass(frozen=True)
class Profile:
    """The profile likelihood of one estimate.

    Attributes
    ----------
    name : str
    estimate, lower, upper : float
    alpha : float
        The interval has the level ``1 - alpha``.
    table : DataFrame
        ``value``, the greatest ``llf`` that it allows, and the likelihood-ratio ``statistic``, which c-hat divides.
    """

    name: str
    estimate: float
    lower: float
    upper: float
    alpha: float
    table: pd.DataFrame

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """The statistic against the value, with the cut-off that sets the interval.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib Axes
        """
        return profile_plot(self.table, self.name, (self.lower, self.upper), self.alpha, ax)

    def __repr__(self) -> str:
        ends = f"{self.lower:.4g} to {self.upper:.4g}"
        return printable(f"<Profile of {self.name}: {self.estimate:.4g}, {1 - self.alpha:.0%} interval {ends}>")


def profile_intervals(
    fit: Fit[Any], quantity: Quantity, estimates: Estimates, name: str, alpha: float, n_jobs: Jobs
) -> Array:
    """The two ends of each row."""
    _require_profiles(fit)
    z = normal_quantile(alpha) * np.sqrt(fit.solution.c_hat)
    ends = np.tile(np.where(estimates.status == FIXED, estimates.values, np.nan)[:, None], 2)
    rows = np.flatnonzero((estimates.status != FIXED) & (estimates.status != CONFOUNDED))
    # Rows are profiled together only with random effects. Each end then keeps a whole Hessian.
    size = 1 if fit.marginal is None else max(_HESSIAN_CELLS // (2 * len(fit.point) ** 2), 1)
    stacks = [rows[start : start + size] for start in range(0, len(rows), size)]
    found = parallel_map(partial(_ends, fit, quantity, estimates, z), stacks, n_jobs, f"Profile of {name}")
    found_ends, least = np.concatenate([np.empty((0, 2, 2)), *found]).T
    ends[rows] = found_ends.T
    _warn_of_trouble(np.array(estimates.row_names(name))[rows], found_ends.T, least)
    return ends


def profile_curve(
    fit: Fit[Any], quantity: Quantity, estimates: Estimates, name: str, row: int, alpha: float
) -> Profile:
    _require_profiles(fit)
    title, centre = estimates.row_names(name)[row], float(estimates.values[row])
    if estimates.status[row] in (FIXED, CONFOUNDED):
        raise ModelError(f"{title} is {estimates.status[row]}, so it has no profile. Choose another row.")
    ends, least = _ends(
        fit, quantity, estimates, normal_quantile(alpha) * np.sqrt(fit.solution.c_hat), np.array([row])
    )[0].T
    _warn_of_trouble(np.array([title]), ends[None], least)
    profile, knots = _row_profile(fit, quantity, estimates, row), []
    for end, guess in zip(ends, _guesses(quantity, estimates, row, 2.0), strict=True):
        reach, knot = end - centre if np.isfinite(end) else 5 * guess, profile.top
        for share in np.linspace(0, _BEYOND, _KNOTS_A_SIDE + 1)[1:] if abs(reach) > 1e-6 * abs(guess) else []:
            knots.append(knot := profile.at(centre + share * reach, knot.inside))
    values, drops = np.array([knot[:2] for knot in [profile.top, *knots] if knot.converged]).T
    table = pd.DataFrame({"value": values, "llf": fit.llf - drops, "statistic": 2 * drops / fit.solution.c_hat})
    return Profile(title, centre, float(ends[0]), float(ends[1]), alpha, table.sort_values("value", ignore_index=True))


def deviation_intervals(fit: Fit[Any], alpha: float) -> Array:
    """The two ends for each standard deviation of a random effect, from refits with it held."""
    laplace, best, ends = laplace_of(fit.problem, fit.reml), fit.marginal, []
    assert best is not None
    scales, widening = (
        fit.problem.design.to_coefficients[fit.is_sd][:, laplace.roles.sds].diagonal(),
        fit.solution.c_hat**0.5,
    )
    z, guesses = normal_quantile(alpha) * widening, np.nan_to_num(fit.estimates("sd").se / widening / scales, nan=0.5)
    for sd, guess in zip(laplace.roles.sds, guesses, strict=True):

        def drop(value: float, sd: int = sd) -> float:
            found = refit(laplace, best, {sd: max(value, LEAST_SD)})
            return (best.value - found.peak).item()

        ends.append([profile_end(drop, abs(fit.point[sd]), z * reach, z, lowest=0.0) for reach in (-guess, guess)])
    if np.isnan(ends).any():
        warn("A refit failed, so the profile interval of a standard deviation lacks an end.", ConvergenceWarning)
    return np.array(ends) * scales[:, None]


def _require_profiles(fit: Fit[Any]) -> None:
    if not fit.converged:
        raise ModelError("The fit did not converge, so it has no profile. Simplify the model.")
    if fit.reml:
        raise ModelError("A profile needs the ordinary likelihood. Fit again without reml.")
    warn_if_sandwich(fit, "A profile")


def _predictive(fit: Fit[Any]) -> tuple[Predictive, Array]:
    """The likelihood to profile with random effects, and a start."""
    assert fit.marginal is not None
    laplace, start = laplace_of(fit.problem), fit.point.copy()
    # At a deviation of 0 the latent values have no pull, and a search would stay there.
    start[laplace.roles.sds] = np.maximum(start[laplace.roles.sds], TYPICAL_SD / 2)
    return Predictive(fit.problem.objective, laplace, fit.marginal, fit.solution.maximum.hessian), start


def _search(fit: Fit[Any]) -> tuple[Search, Array]:
    """The search along a profile, and a start that is clear of every boundary."""
    if fit.marginal is None:
        return Search(fit.problem.objective, 200, fit.problem.is_constrained, 1e-8), fit.solution.maximum.inside
    likelihood, start = _predictive(fit)
    return Search(likelihood.objective, 100, False, 1e-5), start


def _ends(fit: Fit[Any], quantity: Quantity, estimates: Estimates, z: float, rows: Array) -> Array:
    """By (row, side): the end, and the least drop that was met on the way to it."""
    found, link = np.full((len(rows), 2, 2), np.nan), estimates.link
    if fit.marginal is not None and quantity.outside_errors is None:
        found = _direct_ends(fit, quantity, estimates, z, rows)
    for row, sides in zip(rows, found, strict=True):
        for side, guess in zip(sides, _guesses(quantity, estimates, row, z / np.sqrt(fit.solution.c_hat)), strict=True):
            if np.isnan(side[0]):
                side[:] = _row_profile(fit, quantity, estimates, row).end(guess, z)
            # A search only approaches the limit of a link.
            end = next(
                (limit for limit in (link.lowest, link.highest) if abs(side[0] - limit) < 1e-5 * abs(guess)), side[0]
            )
            side[0] = end if estimates.floor is None else np.maximum(end, estimates.floor[row])
    return found


def _direct_ends(fit: Fit[Any], quantity: Quantity, estimates: Estimates, z: float, rows: Array) -> Array:
    """The same by Newton's method, or NaN. It works on the scale of the link, where a profile is nearest a parabola."""
    (likelihood, start), link = (
        _predictive(fit),
        estimates.link if estimates.link.name in ("log", "logit") else LINKS["identity"],
    )
    linked = [Row(partial(_of_row, quantity, row, link), fit.problem.cost) for row in rows.repeat(2)]
    ends, highest = profile_ends(likelihood, linked, np.tile([-1, 1], len(rows)), start, fit.llf - z * z / 2)
    return np.column_stack([link.values(ends), np.fmin(fit.llf - highest, 0.0)]).reshape(-1, 2, 2)


def _of_row(quantity: Quantity, row: int, link: Link, points: Array) -> Array:
    return link.predictors(quantity.function(points).reshape(len(points), -1)[:, row])


def _row_profile(fit: Fit[Any], quantity: Quantity, estimates: Estimates, row: int) -> RowProfile:
    search, start = _search(fit)
    outside = 0.0 if quantity.outside_errors is None else float(np.linalg.norm(quantity.outside_errors[row]))
    return RowProfile(
        search,
        Row(partial(_of_row, quantity, row, LINKS["identity"]), search.objective.cost),
        Knot(float(estimates.values[row]), 0.0, 0.0, start),
        fit.llf,
        outside,
        _other_starts(fit, search, start),
    )


def _other_starts(fit: Fit[Any], search: Search, start: Array) -> list[Array]:
    """Only sparse data give a profile several branches."""
    design, rng = fit.problem.design, np.random.default_rng(0)
    if design.is_mixed or fit.problem.data.nobs > _SPARSE * len(start) or len(start) * design.n_cells > _CHEAP:
        return []
    scattered = (start + design.jitter(rng, 4.0) for _ in range(10 * _FURTHER_STARTS))
    return list(islice((point for point in scattered if search.objective(point)[0] > -np.inf), _FURTHER_STARTS))


def _guesses(quantity: Quantity, estimates: Estimates, row: int, z: float) -> tuple[float, float]:
    """Signed distances to the two ends."""
    extent, se = quantity.extent, estimates.se[row]
    unit = np.broadcast_to(extent.unit, len(estimates.values))[row] / extent.power
    size = max(unit, abs(estimates.values[row]) / extent.power)
    reach = min(z * se, size) if se > 1e-6 * size else 0.1 * size
    return -reach, reach


def _warn_of_trouble(names: Array, ends: Array, least: Array) -> None:
    if np.min(least, initial=0.0) < -0.01:
        warn(
            f"A profile rose {-least.min():.2f} above the fit's log-likelihood, so the fit is only a local maximum "
            "and these intervals are too wide. Refit with method='basinhopping', or from other start_params.",
            ConvergenceWarning,
        )
    if (failed := np.isnan(ends).any(axis=1)).any():
        warn(f"A refit failed, so the profile interval lacks an end: {listing(names[failed])}.", ConvergenceWarning)
