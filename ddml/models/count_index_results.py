"""The results of the count-index model."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from ddml.errors import DataWarning, DdmlWarning, ModelError, RangeWarning, ReliabilityWarning
from ddml.models.mixed_results import MixedResults
from ddml.models.results import Results

if TYPE_CHECKING:
    from ddml.models.count_index import CountIndexPradel


class _Test(NamedTuple):
    statistic: float
    df: int
    pvalue: float
    delta_aic: float
    delta_aicc: float


def _test(small: Results, large: Results, c_hat: float) -> _Test:
    if small.reml or large.reml:
        raise ModelError("The tests of the index use the ordinary likelihood. Fit again without reml.")
    if not (small.converged and large.converged):
        raise ModelError("A fit did not converge, so the index cannot be tested. Simplify phi or p.")
    statistic, df = 2 * (large.llf - small.llf) / c_hat, large.n_params - small.n_params
    if df < 1 or statistic < -1e-3:
        raise ModelError(
            f"{large.model._title} is no more general than {small.model._title} on these data, so there is no test "
            "between them. Simplify the formulas."
        )
    statistic = max(statistic, 0.0)
    given = max(small.c_hat, large.c_hat)
    aic, aicc = (small._criterion(name, given) - large._criterion(name, given) for name in ("aic", "aicc"))
    return _Test(statistic, df, float(chdtrc(df, statistic)), aic, aicc)


class CountIndexResults(Results):
    """A fitted `CountIndexPradel`. Its own errors take the index as exact; ``with_c_hat(fit.index_c_hat)`` does not."""

    model: CountIndexPradel

    @cached_property
    def general(self) -> Results:
        """The fit of `Pradel` with the same formulas and free growth."""
        with warnings.catch_warnings(action="ignore", category=RangeWarning):
            return self.model._general().fit()

    @property
    def index_c_hat(self) -> float:
        """The likelihood-ratio statistic against `general` over its degrees of freedom, and at least 1.

        It is 1 where a random effect on beta already allows for an imperfect index.
        """
        if self._has_random_beta:
            return 1.0
        test = _test(self, self.general, 1.0)
        return max(test.statistic / test.df, 1.0)

    def index_tests(self) -> pd.DataFrame:
        """Tests of the index, with ``statistic``, ``df``, ``pvalue``, ``delta_aic`` and ``delta_aicc``.

        The rows are ``"beta = 1"`` and ``"exponent = 1"``, whose statistics are divided by `index_c_hat`, and
        ``"against free growth"``. A negative delta favours the simpler model. With a random effect on beta, the
        former are Wald tests against the yearly variation, by F, and the last is left out.
        """
        rows, c_hat, blocks = {}, max(self.index_c_hat, self.c_hat), self.model._design.blocks
        for name in [own for own in ("beta", "exponent") if own in blocks and blocks[own].predictor.terms]:
            if self._has_random_beta:
                rows[f"{name} = 1"] = self._wald_test_of_one(name)
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)
                warnings.simplefilter("ignore", RangeWarning)
                rows[f"{name} = 1"] = _test(self.model._held_at_one(name).fit(), self, c_hat)
        if not self._has_random_beta:
            rows["against free growth"] = _test(self, self.general, self.c_hat)
        return pd.DataFrame.from_dict(rows, orient="index", columns=_Test._fields)

    def growth_table(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Yearly realised growth with and without the counts, as in Table 1 of Nichols and Hines (2002).

        The columns of ``estimates`` are for this model, with errors widened by `index_c_hat`. ``free_estimate`` and
        ``free_se`` are from `general`, and ``ratio`` is that of the counts. All are per unit of time.
        """
        table = self.with_c_hat(max(self.index_c_hat, self.c_hat)).estimates("lam_realized", alpha=alpha)
        free = self.general.with_c_hat(self.c_hat).estimates("lam_realized")
        keys = list(free.columns[:-5])
        free = free[keys].assign(free_estimate=free["estimate"], free_se=free["se"])
        ratios = self.model._ratios ** (1 / self.model._histories._intervals)
        return table.merge(free, on=keys, how="left").assign(ratio=np.repeat(ratios, len(table) // len(ratios)))

    @property
    def _has_random_beta(self) -> bool:
        return bool(self.model._design.sds_of("beta"))

    def _wald_test_of_one(self, name: str) -> _Test:
        design, solution = self.model._design, self._solution
        block = design.blocks[name]
        own = np.arange(design.size)[design.slices[name]][block.predictor.fixed_span]
        if not solution.curvature.determines(np.eye(design.size)[own]).all():
            raise ModelError(f"The data do not determine {name}, so it has no test. Simplify phi or p.")
        gaps = solution.maximum.point[own] - block.coordinates_near(1.0)[block.predictor.fixed_span]
        statistic = float(gaps @ np.linalg.solve(solution.root[own] @ solution.root[own].T, gaps))
        spare = max(int((~self.model._is_free).sum()) - len(own), 1)
        return _Test(statistic, len(own), float(fdtrc(len(own), spare, statistic / len(own))), np.nan, np.nan)

    def _problems(self) -> Iterator[tuple[type[DdmlWarning], str]]:
        yield from super()._problems()
        p = self.model._design.blocks["p"]
        if self._has_random_beta and not self.reml and 2 * len(p.predictor.terms) > len(p.index):
            yield (
                ReliabilityWarning,
                "With p free in each year, maximum likelihood puts the deviation of beta far too low, and growth seems "
                "too precise. Use fit(reml=True), or simplify p.",
            )

    def _verdict(self) -> list[str]:
        """What the summary says of the index."""
        if self._has_random_beta:
            return []
        try:
            with warnings.catch_warnings(action="ignore", category=DdmlWarning):
                statistic, df, pvalue, *_ = _test(self, self.general, 1.0)
        except ModelError:
            return []
        note = f"Against free growth, chi-square is {statistic:.2f} on {df} df (p = {pvalue:.3f})."
        if self.index_c_hat > self.c_hat:
            note += (
                f" These errors take the index as exact; growth_table() widens them by c-hat {self.index_c_hat:.2f}."
            )
        if pvalue < 0.05:
            note += " The index is off in some years, which c-hat does not mend: use beta='~(1|time)' with reml=True."
        return [note]


class MixedCountIndexResults(CountIndexResults, MixedResults):
    """The same, with random effects."""
