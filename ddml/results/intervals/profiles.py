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
from ddml.design.predictor import TYPICAL_SD
from ddml.errors import ConvergenceWarning, ModelError, listing, warn
from ddml.escaping import printable
from ddml.inference.estimates import CONFOUNDED, FIXED, Estimates, normal_quantile
from ddml.inference.maximum import Search
from ddml.inference.parallel import Jobs, parallel_map
from ddml.inference.penalised_profile import Knot, RowProfile
from ddml.inference.predictive import predictive_objective
from ddml.inference.profile import profile_end
from ddml.inference.refitting import refit
from ddml.inference.scoring import LEAST_SD
from ddml.inference.solution import Quantity
from ddml.plots.figures import profile_plot
from ddml.results.sandwich import warn_if_sandwich

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KNOTS_A_SIDE, _BEYOND = 12, 1.35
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
    found = parallel_map(partial(_ends, fit, quantity, estimates, z), rows.tolist(), n_jobs, f"Profile of {name}")
    found_ends, least = np.reshape(found, (-1, 2, 2)).T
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
    ends, least = np.array(_ends(fit, quantity, estimates, normal_quantile(alpha) * np.sqrt(fit.solution.c_hat), row)).T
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
    laplace, best, ends = fit.problem.laplace(fit.reml), fit.marginal, []
    assert best is not None
    scales, widening = fit.problem.design.to_coefficients[fit.is_sd][:, laplace.sds].diagonal(), fit.solution.c_hat**0.5
    z, guesses = normal_quantile(alpha) * widening, np.nan_to_num(fit.estimates("sd").se / widening / scales, nan=0.5)
    for sd, guess in zip(laplace.sds, guesses, strict=True):

        def drop(value: float, sd: int = sd) -> float:
            found = refit(laplace, best, {sd: max(value, LEAST_SD)})
            return np.nan if found is None else best.value - found.value

        ends.append([profile_end(drop, abs(best.point[sd]), z * reach, z, lowest=0.0) for reach in (-guess, guess)])
    if np.isnan(ends).any():
        warn("A refit failed, so the profile interval of a standard deviation lacks an end.", ConvergenceWarning)
    return np.array(ends) * scales[:, None]


def _require_profiles(fit: Fit[Any]) -> None:
    if not fit.converged:
        raise ModelError("The fit did not converge, so it has no profile. Simplify the model.")
    if fit.reml:
        raise ModelError("A profile needs the ordinary likelihood. Fit again without reml.")
    warn_if_sandwich(fit, "A profile")


def _search(fit: Fit[Any]) -> tuple[Search, Array]:
    """The search along a profile, and a start that is clear of every boundary."""
    problem, maximum = fit.problem, fit.solution.maximum
    if fit.marginal is None:
        return Search(problem.objective, 200, problem.is_constrained, 1e-8), maximum.inside
    laplace, start = problem.laplace(), fit.point.copy()
    # At a deviation of 0 the latent values have no pull, and a search would stay there.
    start[laplace.sds] = np.maximum(start[laplace.sds], TYPICAL_SD / 2)
    return Search(predictive_objective(laplace, fit.marginal, maximum.hessian), 100, False, 1e-5), start


def _ends(fit: Fit[Any], quantity: Quantity, estimates: Estimates, z: float, row: int) -> list[tuple[float, float]]:
    profile, link = _row_profile(fit, quantity, estimates, row), estimates.link
    ends = []
    for guess in _guesses(quantity, estimates, row, z / np.sqrt(fit.solution.c_hat)):
        end, least = profile.end(guess, z)
        # A search only approaches the limit of a link.
        limits = [limit for limit in (link.lowest, link.highest) if abs(end - limit) < 1e-5 * abs(guess)]
        end = limits[0] if limits else end
        ends.append((end if estimates.floor is None else float(np.maximum(end, estimates.floor[row])), least))
    return ends


def _row_profile(fit: Fit[Any], quantity: Quantity, estimates: Estimates, row: int) -> RowProfile:
    search, start = _search(fit)

    def function(points: Array) -> Array:
        return quantity.function(points).reshape(len(points), -1)[:, row]

    outside = 0.0 if quantity.outside_errors is None else float(np.linalg.norm(quantity.outside_errors[row]))
    return RowProfile(
        search,
        function,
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
