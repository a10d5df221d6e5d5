"""Whether the data look like studies that are simulated from their own fit."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array, Seed
from ddml.core.fit import Fit
from ddml.core.stack import Stack, laplace_of
from ddml.design.strata import stratify
from ddml.errors import ModelError
from ddml.inference.mixed.information import stack_size
from ddml.inference.mixed.refitting import refit_from
from ddml.inference.parallel import Jobs, parallel_map
from ddml.inference.resampling import check_failures, monte_carlo_error, resample_seeds
from ddml.likelihoods.association import Flaws, flaw_scores
from ddml.results.diagnostics import SATURATED, warn_if_too_fine
from ddml.results.intervals.bootstrap import measured_refits
from ddml.results.summary import html_report, number
from ddml.terms.captures.data import Captures
from ddml.terms.fates.data import Fates

_LARGEST_STACK = 50


@dataclass(frozen=True)
class SimulatedFit:
    """The misfit of the data, beside that of studies simulated from the fit.

    Attributes
    ----------
    pvalue : float
        The share of studies whose worst measure is as far out as the data's, the data included.
    c_hat : float
        The deviance over the mean of the simulated ones.
    table : DataFrame
        For each measure: ``observed``, the ``expected`` value and ``sd`` in the simulations, and its own ``pvalue``.
        A measure is positive where its flaw shows, so unlike U-CARE's ``z`` it is positive for trap-happiness.
        With random effects the deviance is that at their modes, and so is below the one in the fit's summary.
    n_boot, n_failed : int
        The studies simulated, and those left out because a refit failed.
    """

    pvalue: float
    c_hat: float
    table: pd.DataFrame = field(repr=False, compare=False)
    n_boot: int
    n_failed: int

    @property
    def pvalue_se(self) -> float:
        """The Monte Carlo error of the p-value."""
        return monte_carlo_error(self.pvalue, self.n_boot - self.n_failed)

    def __str__(self) -> str:
        return f"{self.table.to_string(float_format=number)}\n\n{self._verdict()}"

    def _repr_html_(self) -> str:
        return html_report([self.table], [self._verdict()])

    def _verdict(self) -> str:
        is_least = self.pvalue < 1.5 / (1 + self.n_boot - self.n_failed)
        return (
            f"Together: p = {self.pvalue:.3g} (Monte Carlo error {self.pvalue_se:.2g}) from {self.n_boot} simulated "
            f"studies{', which can give no smaller' * is_least}.\nc-hat is {self.c_hat:.2f}."
        )


def simulated_fit(fit: Fit[Any], n_boot: int, seed: Seed, n_jobs: Jobs) -> SimulatedFit:
    data, seeds, title = fit.problem.data, resample_seeds(seed, n_boot), "Test of fit"
    if fit.problem.description.misfit is None and np.isnan(fit.deviance):
        raise ModelError(f"{fit.problem.name} has no deviance, so its fit cannot be tested in this way.")
    if isinstance(data, Captures | Fates):
        warn_if_too_fine(fit)
    if isinstance(data, Captures) and fit.marginal is not None and fit.converged:
        size = min(stack_size(fit.problem.roles()), _LARGEST_STACK)
        stacks = [seeds[start : start + size] for start in range(0, n_boot, size)]
        simulated = np.array(
            [row for rows in parallel_map(partial(_given_years, fit), stacks, n_jobs, title) for row in rows]
        )
        check_failures(n_boot, n_boot - len(simulated))
        observed = _measures_at(fit, data, fit.point)
    else:
        simulated, observed = measured_refits(fit, _measures, seeds, n_jobs, title), _measures(fit)
    if not simulated[:, 0].mean() > 1e-3:
        raise ModelError(SATURATED)
    studies = pd.DataFrame([observed, *simulated], columns=["deviance", *Flaws._fields][: len(observed)])
    studies = studies.loc[:, studies.iloc[0].notna() & (studies.std() > 0)]
    # The data stand among the simulations, so that all are alike if the model is right. Only a large deviance is bad.
    distances = ((studies - studies.mean()) / studies.std()).fillna(0.0)
    distances.iloc[:, 1:] = distances.iloc[:, 1:].abs()
    table = pd.DataFrame({"observed": studies.iloc[0], "expected": studies[1:].mean(), "sd": studies[1:].std()})
    worst, table["pvalue"] = distances.max(axis=1), (distances >= distances.iloc[0]).mean()
    c_hat = observed[0] / simulated[:, 0].mean()
    return SimulatedFit(float((worst >= worst[0]).mean()), float(c_hat), table, n_boot, n_boot - len(simulated))


def flaws_of(data: Captures) -> Flaws:
    """Groups, and animals with other dots, are compared among themselves."""
    histories = data.layout.histories
    groups = (
        histories.groups if data.is_individual else [name for name in histories.groups if name in data.layout.columns]
    )
    code = stratify(histories, groups, False, histories.dots()).code
    return flaw_scores(data.caught, data.freq, code[data.rows])


def _has_flaws(data: Any) -> bool:
    return isinstance(data, Captures) and not data.is_scaffold and not data.is_reversed and data.marks.max() == 1


def _measures(fit: Fit[Any], *of_resample: Any) -> Array:
    data, misfit = fit.problem.data, fit.problem.description.misfit
    return np.array([fit.deviance if misfit is None else misfit(fit), *(flaws_of(data) if _has_flaws(data) else ())])


def _measures_at(fit: Fit[Captures], study: Captures, point: Array) -> Array:
    """The deviance is that at the modes of the random effects."""
    problem = fit.problem.with_data(study)
    deviance = 2 * (sum(term.saturated(study) for term, _ in problem.terms) - problem.objective(point)[0])
    return np.array([deviance, *(flaws_of(study) if _has_flaws(study) else ())])


def _given_years(fit: Fit[Captures], seeds: list[np.random.SeedSequence]) -> list[Array]:
    """Studies with the random effects that the real one may have had, since new ones would swamp the deviance."""
    description, roles, found = fit.problem.description, laplace_of(fit.problem, fit.reml).roles, fit.marginal
    assert found is not None
    steady = replace(description, simulator=description.simulator_given_rates or description.simulator)
    problem, root, points, studies = (
        replace(fit.problem, description=steady),
        found.root.matrix(roles.inner_blocks),
        [],
        [],
    )
    for rng in map(np.random.default_rng, seeds):
        point = fit.point + root @ rng.standard_normal(root.shape[1])
        with suppress(ModelError):
            studies.append(problem.simulate(point, rng))
            points.append(point)
    if not studies:
        return []
    held, laplace = {sd: fit.point[sd] for sd in roles.sds}, Stack(problem, studies).laplace().rough()
    with np.errstate(all="ignore"):
        ends = refit_from(laplace, np.array(points), np.arange(len(studies)), held, quick=True)
        return [_measures_at(fit, studies[row], ends.point[row]) for row in np.flatnonzero(ends.is_found)]
