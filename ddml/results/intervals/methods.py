"""The three kinds of interval, for a fit's own quantities and for its predictions."""

from __future__ import annotations

from collections.abc import Callable
from operator import methodcaller
from typing import Any, NamedTuple

import pandas as pd

from ddml.arrays import Seed
from ddml.core.fit import Fit
from ddml.errors import ModelError, choices
from ddml.inference.estimates import Estimates
from ddml.inference.parallel import Jobs
from ddml.inference.solution import Quantity
from ddml.results.demographic import is_usual, with_demographic_variance
from ddml.results.intervals.bootstrap import bootstrap_intervals
from ddml.results.intervals.profiles import deviation_intervals, profile_intervals
from ddml.results.tables import named

METHODS = ("wald", "profile", "bootstrap")


class Intervals(NamedTuple):
    """What a user asks for."""

    method: str = "wald"
    alpha: float = 0.05
    n_boot: int = 499
    seed: Seed = None
    n_jobs: Jobs = 1

    def checked(self) -> Intervals:
        if self.method not in METHODS:
            raise ModelError(f"method is {self.method!r}. {choices(self.method, METHODS)}")
        return self

    def table(
        self, fit: Fit[Any], name: str, quantity_of: Callable[[Fit[Any]], Quantity], estimates: Estimates
    ) -> pd.DataFrame:
        table = estimates.table(self.checked().alpha)
        if self.method == "profile":
            table[["lower", "upper"]] = profile_intervals(
                fit, quantity_of(fit), estimates, name, self.alpha, self.n_jobs
            )
        elif self.method == "bootstrap":
            table[["lower", "upper"]] = bootstrap_intervals(fit, quantity_of, estimates, name, *self[1:])
        return table


def estimates_table(fit: Fit[Any], name: str, intervals: Intervals, demographic: bool | None = None) -> pd.DataFrame:
    """Standard deviations are often near 0, so their default interval is the profile's."""
    estimates, quantity_of = named(fit, name), methodcaller("quantity", name)
    if demographic and intervals.method != "wald":
        raise ModelError("demographic=True widens Wald errors, and no others. Leave method out.")
    if demographic or (demographic is None and intervals.method == "wald" and is_usual(fit, name)):
        estimates = with_demographic_variance(fit, name, estimates)
    is_random = name == "sd" and bool(fit.problem.design.effects)
    if name == "sd" and not is_random and intervals.method == "wald" and fit.converged and not fit.reml:
        intervals = intervals._replace(method="profile")
    if not is_random or intervals.checked().method == "bootstrap":
        table = intervals.table(fit, name, quantity_of, estimates)
    else:
        table = estimates.table(intervals.alpha)
        table[["lower", "upper"]] = deviation_intervals(fit, intervals.alpha)
    if not is_random or (between_animals := fit.problem.description.derived.get("sd")) is None:
        return table
    # The deviations between animals are ordinary parameters.
    return pd.concat([table, fit.estimates_of(between_animals(fit, name)).table(intervals.alpha)], ignore_index=True)
