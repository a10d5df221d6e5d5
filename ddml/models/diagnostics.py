"""How well a fit matches the counts of each history, and the overdispersion that this implies."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ddml.arrays import Array, Seed
from ddml.data.factors import distinct_rows
from ddml.errors import ModelError, ReliabilityWarning, listing, warn
from ddml.inference.parallel import Jobs
from ddml.inference.resampling import resample_seeds
from ddml.likelihoods.by_history import Distinct
from ddml.models.refits import measured_refits

if TYPE_CHECKING:
    from ddml.inference.solution import Solution
    from ddml.models.base import FormulaModel

_FEW_ALIKE = 10


@dataclass(frozen=True)
class BootstrapFit:
    """The deviance of a fit, beside those of studies simulated from it.

    Attributes
    ----------
    c_hat : float
        The deviance over the mean of the simulated ones.
    pvalue : float
        The share of them that are as large, the observed one included.
    deviance : float
    n_boot, n_failed : int
    simulated : array
    """

    c_hat: float
    pvalue: float
    deviance: float
    n_boot: int
    n_failed: int
    simulated: Array = field(repr=False, compare=False)

    def __float__(self) -> float:
        return self.c_hat


class Diagnostics:
    """The checks that a likelihood fit offers of itself."""

    model: FormulaModel
    _solution: Solution
    deviance: Any

    def expected_counts(self) -> pd.DataFrame:
        """A row for each history that was seen, in each class of animals.

        The columns are those of the classes, then ``ch``, ``lost``, ``observed``, ``expected``, ``pearson`` and
        ``deviance``; the last two are residuals. Histories that were not seen take the rest of the expected animals.
        With random effects, the counts are those at their modes.
        """
        histories, expected, _ = self._expected()
        data, observed = self.model._observed, histories.animals
        shown = data._frame.iloc[histories.row][[*dict.fromkeys([*data.groups, *self.model._columns]), "ch"]]
        distance = 2 * (observed * np.log(observed / expected) - observed + expected)
        columns = {
            "lost": histories.lost,
            "observed": observed,
            "expected": expected,
            "pearson": (observed - expected) / np.sqrt(expected * self._solution.c_hat),
            "deviance": np.sign(observed - expected) * np.sqrt(np.maximum(distance, 0.0) / self._solution.c_hat),
        }
        return shown.rename(columns={name: f"{name}_" for name in columns}).reset_index(drop=True).assign(**columns)

    def fletcher_c_hat(self) -> float:
        """Pearson's statistic over its degrees of freedom, corrected for sparse counts (Fletcher 2012).

        It covers every possible history, seen or not. The form for several multinomials is that of Afroz, Parry
        and Fletcher (2020).
        """
        model, (histories, expected, multinomial) = self.model, self._expected()
        self._warn_if_too_fine()
        firsts = np.unique(multinomial, return_index=True)[1]
        possible = model._n_possible(histories, model._design.reals(self._solution.maximum.point[None]))
        free_cells = float((possible[firsts] - 1).sum())
        df = free_cells - self._solution.n_params + model._n_params_outside_histories
        ratios = histories.animals / expected
        spread = ratios.sum() - len(firsts)
        if df < 1 or spread <= 1e-9:
            raise ModelError("The model leaves no degrees of freedom, so it has no c-hat. Use a simpler one.")
        return float((histories.animals @ ratios - histories.animals.sum()) / spread * free_cells / df)

    def bootstrap_c_hat(self, *, n_boot: int = 199, seed: Seed = None, n_jobs: Jobs = 1) -> BootstrapFit:
        """The deviance against those of studies simulated from this fit, as in MARK's bootstrap.

        The result has ``c_hat`` and ``pvalue``. With sparse histories it understates a large c-hat.
        """
        fit: Any = self
        if np.isnan(self.deviance):
            self.model._require_expected_counts()
        self._warn_if_too_fine()
        simulated = measured_refits(fit, _deviance, resample_seeds(seed, n_boot), n_jobs, "Bootstrap of c-hat")
        if simulated.mean() < 1e-3:
            raise ModelError("The model leaves no degrees of freedom, so it has no c-hat. Use a simpler one.")
        pvalue = (1 + np.sum(simulated >= self.deviance)) / (1 + len(simulated))
        c_hat = float(self.deviance / simulated.mean())
        return BootstrapFit(c_hat, float(pvalue), self.deviance, n_boot, n_boot - len(simulated), simulated)

    def _warn_if_too_fine(self) -> None:
        """Overdispersion shows only among animals that have the same chances."""
        model, data = self.model, self.model._histories
        sizes = np.bincount(model._multinomials(), np.abs(data._freq))
        covariates = [name for name in model._columns if name not in data.groups]
        if covariates and sizes[sizes < _FEW_ALIKE].sum() > sizes.sum() / 2:
            warn(
                f"With {listing(covariates, 3)} in the model, few animals are alike, so this c-hat is near 1 however "
                "poor the fit. Estimate it from the model without individual covariates.",
                ReliabilityWarning,
            )

    def _expected(self) -> tuple[Distinct, Array, Array]:
        """The distinct histories, their expected counts, and the multinomial that each belongs to."""
        self.model._require_expected_counts()
        model, histories = self.model, self.model._distinct()
        keys = [model._multinomials()[histories.row]]
        if model._CONDITIONS_ON_RELEASE:
            keys.append(histories.ends_at_first)
        multinomial = distinct_rows(keys, len(histories.row))[0]
        with np.errstate(all="ignore"):
            chances = np.exp(model._log_chances(model._design.reals(self._solution.maximum.point[None]), histories)[0])
        return histories, np.bincount(multinomial, histories.animals)[multinomial] * chances, multinomial


def _deviance(refit: Any, truth: Array, rng: np.random.Generator) -> float:
    return float(refit.deviance)
