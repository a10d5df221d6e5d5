"""How well a fit matches the counts of each history, and the overdispersion that this implies."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array, Seed
from ddml.core.fit import Fit
from ddml.data.factors import distinct_rows
from ddml.errors import ModelError, ReliabilityWarning, listing, warn
from ddml.inference.parallel import Jobs
from ddml.inference.resampling import resample_seeds
from ddml.likelihoods.by_history import possible_histories
from ddml.results.intervals.bootstrap import measured_refits
from ddml.terms.captures.data import Captures
from ddml.terms.fates.data import Fates, NestFates

_FEW_ALIKE = 10
SATURATED = "The model leaves no degrees of freedom, so it has no c-hat. Use a simpler one."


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


def expected_counts(fit: Fit[Any]) -> pd.DataFrame:
    (expected, _), layout, c_hat = _expected(fit), fit.problem.layout, fit.solution.c_hat
    histories, data = fit.problem.data.distinct, layout.observed
    shown, observed = (
        data.frame.iloc[histories.row][[*dict.fromkeys([*data.groups, *layout.columns]), "ch"]],
        histories.animals,
    )
    if (column := fit.problem.data.confirmed_column) is not None:
        shown.insert(len(shown.columns) - 1, column, data.frame[column].iloc[histories.row].to_numpy())
    distance = 2 * (observed * np.log(observed / expected) - observed + expected)
    columns = {
        "lost": histories.lost,
        "observed": observed,
        "expected": expected,
        "pearson": (observed - expected) / np.sqrt(expected * c_hat),
        "deviance": np.sign(observed - expected) * np.sqrt(np.maximum(distance, 0.0) / c_hat),
    }
    return shown.rename(columns={name: f"{name}_" for name in columns}).reset_index(drop=True).assign(**columns)


def fletcher_c_hat(fit: Fit[Any]) -> float:
    (expected, multinomial), animals = _expected(fit), fit.problem.data.distinct.animals
    warn_if_too_fine(fit)
    firsts = np.unique(multinomial, return_index=True)[1]
    free_cells = float((_n_possible(fit)[firsts] - 1).sum())
    df, ratios = free_cells - _n_params_of_histories(fit), animals / expected
    if df < 1 or (spread := ratios.sum() - len(firsts)) <= 1e-9:
        raise ModelError(SATURATED)
    return float((animals @ ratios - animals.sum()) / spread * free_cells / df)


def bootstrap_c_hat(fit: Fit[Any], n_boot: int, seed: Seed, n_jobs: Jobs) -> BootstrapFit:
    if not isinstance(fit.problem.data, Fates):
        _require_histories(fit)
    warn_if_too_fine(fit)
    simulated = measured_refits(fit, _deviance, resample_seeds(seed, n_boot), n_jobs, "Bootstrap of c-hat")
    if simulated.mean() < 1e-3:
        raise ModelError(SATURATED)
    pvalue, c_hat = (1 + np.sum(simulated >= fit.deviance)) / (1 + len(simulated)), fit.deviance / simulated.mean()
    return BootstrapFit(float(c_hat), float(pvalue), fit.deviance, n_boot, n_boot - len(simulated), simulated)


def _require_histories(fit: Fit[Any]) -> None:
    if not isinstance(fit.problem.data, Captures):
        raise ModelError(f"That needs the chance of each capture history, which {fit.problem.name} does not have.")


def warn_if_too_fine(fit: Fit[Any]) -> None:
    """Overdispersion shows only among animals that have the same chances."""
    data, layout = fit.problem.data, fit.problem.layout
    if isinstance(data, NestFates):
        return warn(
            "Nests are checked on different days, so none are alike, and this c-hat is near 1 however poor the fit. "
            "Compare models with covariates or a random effect, such as (1|site), instead.",
            ReliabilityWarning,
        )
    sizes = np.bincount(data.multinomials, np.abs(data.freq))
    covariates = [name for name in layout.columns if name not in layout.histories.groups]
    if covariates and sizes[sizes < _FEW_ALIKE].sum() > sizes.sum() / 2:
        warn(
            f"With {listing(covariates, 3)} in the model, few animals are alike, so this c-hat is near 1 however "
            "poor the fit. Estimate it from the model without individual covariates.",
            ReliabilityWarning,
        )


def _expected(fit: Fit[Captures]) -> tuple[Array, Array]:
    """The expected count of each distinct history, and the multinomial that it belongs to."""
    _require_histories(fit)
    if (data := fit.problem.data).is_scaffold:
        raise ModelError("That needs capture histories, and this model has abundance alone.")
    if data.layout.observed.has_periods and data.lost.any():
        raise ModelError("The model does not say when in a period animals are lost, so it has no expected counts.")
    if "resighting" in fit.problem.description.options and "eta" in fit.problem.design.blocks:
        warn(
            "With resighting, Pradel's likelihood lets marked animals be left unmarked too, so its expected counts are "
            "off and c-hat from them is too high. POPAN has sound ones.",
            ReliabilityWarning,
        )
    histories = data.distinct
    keys = [data.multinomials[histories.row], histories.ends_at_first & (data.given == "release")]
    multinomial = distinct_rows(keys, len(histories.row))[0]
    with np.errstate(all="ignore"):
        chances = np.exp(fit.problem.log_chances(fit.point[None])[0])
    return np.bincount(multinomial, histories.animals)[multinomial] * chances, multinomial


def _n_possible(fit: Fit[Captures]) -> Array:
    """How many histories each could have been."""
    problem, data, n_strata = fit.problem, fit.problem.data, fit.problem.layout.n_strata
    histories, fixed = data.distinct, np.full(data.tally.caught.shape, np.nan)
    if (block := problem.design.blocks.get("p")) and not block.spec.variables.variants.levels:
        cells = block.fixed_cells()
        fixed[block.spec.variables.occasions] = cells[:, -n_strata:] if data.given == "release" else cells[:, :n_strata]
    loss = data.loss_chances(problem.values(fit.point[None]))[:-1] * (
        "custom likelihood" not in problem.description.options
    )
    # An animal can be caught in each state, and in each pattern within a period.
    kinds = int(data.marks.max()) * (2.0 ** (data.slots >= 0).sum(axis=1, keepdims=True) - 1)
    counts = (
        possible_histories(fixed[::-1], loss, kinds[::-1])
        if data.is_reversed
        else possible_histories(fixed, loss, kinds)
    )
    if data.given == "capture":
        return counts[0, histories.stratum] * (1 + (data.confirmed is not None))
    start = (data.paths[histories.row] > 0).argmax(axis=1)
    return 1 + counts[start + 1, histories.stratum] * ~histories.ends_at_first


def _n_params_of_histories(fit: Fit[Captures]) -> int:
    """Those that their chances depend on, which include any shares lost that the likelihood takes as given."""
    description, data, blocks = fit.problem.description, fit.problem.data, fit.problem.design.blocks
    outside = sum(len(block.names) for name, block in blocks.items() if not description.slots[name].in_histories)
    shares = data.loss_shares[:-1] if data.given == "capture" else data.loss_shares[:-1, 0]
    return fit.solution.n_params - outside + int(np.count_nonzero(shares)) * ("losses as given" in description.terms)


def _deviance(refit: Fit[Any], truth: Array, rng: np.random.Generator) -> float:
    return refit.deviance
