"""The three kinds of interval, for a fit's own quantities and for its predictions."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from ddml.arrays import Seed
from ddml.errors import ModelError, choices
from ddml.inference.estimates import Estimates
from ddml.inference.parallel import Jobs
from ddml.inference.solution import Quantity
from ddml.models.profiles import profile_intervals
from ddml.models.refits import bootstrap_intervals

if TYPE_CHECKING:
    from ddml.models.results import Results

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
        self, fit: Results, name: str, quantity_of: Callable[[Results], Quantity], estimates: Estimates
    ) -> pd.DataFrame:
        table = estimates.table(self.checked().alpha)
        if self.method == "profile":
            fit._require_profiles()
            table[["lower", "upper"]] = profile_intervals(
                fit, quantity_of(fit), estimates, name, self.alpha, self.n_jobs
            )
        elif self.method == "bootstrap":
            table[["lower", "upper"]] = bootstrap_intervals(fit, quantity_of, estimates, name, *self[1:])
        return table
