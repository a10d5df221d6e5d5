"""The results of the count-index model."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from ddml.arrays import Array
from ddml.core.fit import Fit
from ddml.core.problem import Doubt, Fitted
from ddml.design.formula import crossed
from ddml.errors import DataWarning, DdmlWarning, ModelError, RangeWarning, ReliabilityWarning
from ddml.inference.matrices import unit_vectors
from ddml.models.base import call_of, problem_of, remade
from ddml.models.open.pradel import Pradel
from ddml.results.criteria import criterion_of
from ddml.results.results import Results, fit_of
from ddml.terms.captures.data import Captures
from ddml.terms.open.pradel import GrowthFromCounts

_SHARED_OPTIONS = ("resighting", "time_covariates", "transient", "confirmed", "omega")


class _Test(NamedTuple):
    statistic: float
    df: int
    pvalue: float
    delta_aic: float
    delta_aicc: float


def _test(small: Fit[Captures], large: Fit[Captures], c_hat: float) -> _Test:
    if small.reml or large.reml:
        raise ModelError("The tests of the index use the ordinary likelihood. Fit again without reml.")
    if not (small.converged and large.converged):
        raise ModelError("A fit did not converge, so the index cannot be tested. Simplify phi or p.")
    statistic, df = 2 * (large.llf - small.llf) / c_hat, large.solution.n_params - small.solution.n_params
    if df < 1 or statistic < -1e-3:
        raise ModelError(
            f"{large.problem.title} is no more general than {small.problem.title} on these data, so there is no test "
            "between them. Simplify the formulas."
        )
    statistic = max(statistic, 0.0)
    greater = max(small.solution.c_hat, large.solution.c_hat)
    aic, aicc = (criterion_of(small, name, greater) - criterion_of(large, name, greater) for name in ("aic", "aicc"))
    return _Test(statistic, df, float(chdtrc(df, statistic)), aic, aicc)


class CountIndexResults(Results):
    """A fitted `CountIndexPradel`. Its own errors take the index as exact; ``with_c_hat(fit.index_c_hat)`` does not."""

    @cached_property
    def general(self) -> Results:
        """The fit of `Pradel` with the same formulas and free growth."""
        return _general(self.model)

    @property
    def index_c_hat(self) -> float:
        """The likelihood-ratio statistic against `general` over its degrees of freedom, and at least 1.

        It is 1 where a random effect on beta already allows for an imperfect index.
        """
        if _is_imperfect(fit_of(self)):
            return 1.0
        test = _test(fit_of(self), fit_of(self.general), 1.0)
        return max(test.statistic / test.df, 1.0)

    def index_tests(self) -> pd.DataFrame:
        """Tests of the index. With a random effect on beta, they are Wald tests against the yearly variation, by F.

        Returns
        -------
        DataFrame
            The rows are ``"beta = 1"`` and ``"exponent = 1"``, whose statistics are divided by `index_c_hat`, and
            without a random effect, ``"against free growth"``. The columns are ``statistic``, ``df``, ``pvalue``,
            ``delta_aic`` and ``delta_aicc``. A negative delta favours the simpler model.
        """
        rows, c_hat, blocks = {}, max(self.index_c_hat, self.c_hat), fit_of(self).problem.design.blocks
        for name in [name for name in ("beta", "exponent") if name in blocks and blocks[name].predictor.terms]:
            if _is_imperfect(fit_of(self)):
                rows[f"{name} = 1"] = _wald_test_of_one(fit_of(self), name)
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)
                warnings.simplefilter("ignore", RangeWarning)
                warnings.filterwarnings("ignore", ".*reject the counts as an exact index")
                fixed = {**(self._call.keywords.get("fixed") or {}), name: 1.0}
                held = remade(self.model, (), **{name: "~1", "fixed": fixed}).fit()
                rows[f"{name} = 1"] = _test(fit_of(held), fit_of(self), c_hat)
        if not _is_imperfect(fit_of(self)):
            rows["against free growth"] = _test(fit_of(self), fit_of(self.general), self.c_hat)
        return pd.DataFrame.from_dict(rows, orient="index", columns=_Test._fields)

    def growth_table(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Yearly realised growth with and without the counts, as in Table 1 of Nichols and Hines (2002).

        Parameters
        ----------
        alpha : float
            The intervals have the level ``1 - alpha``.

        Returns
        -------
        DataFrame
            The columns of ``estimates`` are for this model, with errors widened by `index_c_hat`. ``free_estimate``
            and ``free_se`` are from `general`, and ``ratio`` is that of the counts. All are per unit of time.
        """
        table = self.with_c_hat(max(self.index_c_hat, self.c_hat)).estimates("lam_realized", alpha=alpha)
        free = self.general.with_c_hat(self.c_hat).estimates("lam_realized")
        keys = list(free.columns[:-5])
        free = free[keys].assign(free_estimate=free["estimate"], free_se=free["se"])
        ratios = _ratios(fit_of(self)) ** (1 / fit_of(self).problem.layout.intervals)
        return table.merge(free, on=keys, how="left").assign(ratio=np.repeat(ratios, len(table) // len(ratios)))


def check_random_beta(fit: Fitted[Captures]) -> Iterator[Doubt]:
    if _is_imperfect(fit) and not fit.reml and _has_free_capture(fit):
        yield (
            ReliabilityWarning,
            "With p free in each year, maximum likelihood puts the deviation of the index far too low, and growth "
            "seems too precise. Use fit(reml=True), or simplify p.",
        )


def verdict(model: Pradel, fit: Fit[Captures]) -> list[str]:
    """What the summary says of the index."""
    if (test := _against_free_growth(model, fit)) is None:
        return []
    statistic, df, pvalue, *_ = test
    note = f"Against free growth, chi-square is {statistic:.2f} on {df} df (p = {pvalue:.3f})."
    if statistic / df > fit.solution.c_hat:
        note += f" These errors take the index as exact; growth_table() widens them by c-hat {statistic / df:.2f}."
    return [note, "Exact counts share the luck of births and deaths with the captures, so beta's interval is cautious."]


def check_exact_index(model: Pradel, fit: Any) -> Iterator[Doubt]:
    test = _against_free_growth(model, fit)
    if test is not None and test.pvalue < 0.05:
        yield (
            ReliabilityWarning,
            f"The captures reject the counts as an exact index (p = {test.pvalue:.2g}), so the intervals of yearly "
            "growth are far too narrow, and c-hat does not mend that. Use count_error='lognormal'.",
        )


def _against_free_growth(model: Pradel, fit: Fit[Captures]) -> _Test | None:
    if _is_imperfect(fit):
        return None
    try:
        with warnings.catch_warnings(action="ignore", category=DdmlWarning):
            return _test(fit, fit_of(_general(model)), 1.0)
    except ModelError:
        return None


def _has_free_capture(fit: Fitted[Captures]) -> bool:
    p = fit.problem.design.blocks["p"]
    return 2 * len(p.predictor.terms) > len(p.index)


def _is_imperfect(fit: Fitted[Captures]) -> bool:
    """Whether a random effect on beta, or on the counts, allows for an imperfect index."""
    return bool(fit.problem.design.sds_of("beta")) or "count" in fit.problem.design.blocks


def _ratios(fit: Fit[Captures]) -> Array:
    return cast(GrowthFromCounts, fit.problem.transforms["growth"]).ratios[:, 0]


def _general(model: Pradel) -> Results:
    """The same model with free growth, in each class of animals in which this one lets growth differ."""
    problem, keywords = problem_of(model), call_of(model).keywords
    has_losses = problem.data.tally.lost[:-1].any() and not model.resighting
    names, blocks = ["beta", "exponent", *["p", "eta"] * bool(has_losses)], problem.design.blocks
    apart = dict.fromkeys(column for name in blocks if name in names for column in blocks[name].spec.needs.columns)
    if any(column not in model.histories.groups for column in apart):
        raise ModelError("Growth differs within groups, so no model with free growth holds this one.")
    options: dict[str, Any] = {"phi": "~time", "p": "~time", "lam": "~" + crossed(["time", *apart])}
    options |= {name: keywords[name] for name in ("phi", "p", "eta", *_SHARED_OPTIONS) if name in keywords}
    for option in ("fixed", "links", "design"):
        options[option] = {
            name: value
            for name, value in (keywords.get(option) or {}).items()
            if name in ("phi", "p", "eta", "transient", "omega")
        }
    with warnings.catch_warnings(action="ignore", category=RangeWarning):
        return Pradel(model.histories, **options).fit()


def _wald_test_of_one(fit: Fit[Captures], name: str) -> _Test:
    design, solution = fit.problem.design, fit.solution
    block = design.blocks[name]
    indices = np.arange(design.size)[design.slices[name]][block.predictor.fixed_span]
    if not solution.curvature.determines(contrasts := unit_vectors(indices, design.size)).all():
        raise ModelError(f"The data do not determine {name}, so it has no test. Simplify phi or p.")
    gaps = solution.maximum.point[indices] - block.coordinates_near(1.0)[block.predictor.fixed_span]
    root = solution.errors(contrasts)
    statistic = float(gaps @ np.linalg.solve(root @ root.T, gaps))
    spare = max(int(np.isfinite(_ratios(fit)).sum()) - len(indices), 1)
    return _Test(statistic, len(indices), float(fdtrc(len(indices), spare, statistic / len(indices))), np.nan, np.nan)
