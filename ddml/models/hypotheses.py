"""Tests of a likelihood fit's coefficients and terms, and of one fit against another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.special import chdtrc
from statsmodels.stats.contrast import WaldTestResults

from ddml.arrays import Array
from ddml.data.histories import as_names
from ddml.errors import ConvergenceWarning, ModelError, ReliabilityWarning, choices, listing, warn
from ddml.inference.solution import Solution
from ddml.models.coefficients import CoefficientResults
from ddml.models.nesting import may_be_nested

if TYPE_CHECKING:
    from ddml.models.base import FormulaModel
    from ddml.models.results import Results


class Hypotheses(CoefficientResults):
    model: FormulaModel
    _solution: Solution
    c_hat: float

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the coefficients, or of contrasts of them, with NaN for those not determined.

        The arguments are statsmodels'. A contrast can be determined although its coefficients are not.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> fit.cov_params().index.tolist()
        ['phi.Intercept', 'phi.sex[T.Male]', 'p.Intercept']
        """
        if r_matrix is not None and cov_p is None and column is None:
            left, right = (np.asarray(side, dtype=float) for side in (r_matrix, r_matrix if other is None else other))
            covariance = self._covariance(np.atleast_2d(left), np.atleast_2d(right)) * (1 if scale is None else scale)
            return covariance.reshape(left.shape[:-1] + right.shape[:-1])
        return super().cov_params(r_matrix, column, scale, cov_p, other)

    def compare_lr_test(self, restricted: Results) -> tuple[float, float, int]:
        """The likelihood-ratio statistic over c-hat, its p-value and its degrees of freedom, against a nested model.

        Examples
        --------
        >>> import ddml
        >>> fit = ddml.CJS(ddml.load_sample(), phi="~sex").fit()
        >>> statistic, pvalue, df = fit.compare_lr_test(ddml.CJS(ddml.load_sample()).fit())
        >>> round(statistic, 1), df
        (1.7, 1)
        """
        require_comparable([self, restricted])
        if restricted.c_hat not in (1, self.c_hat):
            raise ModelError(
                f"The larger model has c-hat {self.c_hat:g}, and the smaller {restricted.c_hat:g}. Give both the same."
            )
        statistic, df = 2 * (self.llf - restricted.llf) / self.c_hat, self.n_params - restricted.n_params
        if df < 1 or statistic < -1e-3:
            raise ModelError(
                f"{restricted.model._title} ({restricted.n_params} parameters, llf {restricted.llf:.3f}) is not "
                f"nested in {self.model._title} ({self.n_params}, {self.llf:.3f}). Call the test on the larger "
                "model, or rank the two with ddml.compare."
            )
        if not (self.converged and restricted.converged):
            warn("One of the two fits did not converge, so the test is unreliable.", ConvergenceWarning)
        if not may_be_nested(restricted.model, self.model):
            warn(
                f"{restricted.model._title} is no special case of {self.model._title}, so the test does not apply. "
                "Rank the two with ddml.compare.",
                ReliabilityWarning,
            )
        if "pi" in self.model._design.blocks and "pi" not in restricted.model._design.blocks:
            warn(
                "The chi-square test does not apply to a mixture against one class. Rank them by AICc.",
                ReliabilityWarning,
            )
        self._warn_if_sandwich("The likelihood-ratio test")
        return max(statistic, 0.0), float(chdtrc(df, max(statistic, 0.0))), df

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A chi-square test for each term of each formula, such as ``phi.time``. The arguments are statsmodels'.

        Contrasts that are confounded or on a boundary are left out of a term, and out of its degrees of freedom.
        """
        design, columns = self.model._design, dict[str, list[int]]()
        for block in design.blocks.values():
            for name, term in zip(block.names, block.predictor.terms, strict=False):
                columns.setdefault(term, []).append(design.names.index(name))
        tested = {term: own for term, own in columns.items() if len(own) > 1 or not skip_single}
        for part in as_names(combine_terms):
            tested[part] = [column for term, own in columns.items() if part in term for column in own]
            if not tested[part]:
                raise ModelError(f"combine_terms: no term holds {part!r}. {choices(part, columns)}")
        contrasts = {term: np.eye(len(design.names))[own] for term, own in tested.items()}
        contrasts |= {name: np.atleast_2d(matrix) for name, matrix in extra_constraints or []}
        rows = {term: self._joint_test(matrix) for term, matrix in contrasts.items()}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "pvalue", "df_constraint"])
        if short := [term for term, own in tested.items() if rows[term][2] < len(own)]:
            warn(
                f"Part of {listing(short)} is confounded or on a boundary, and was left out of its test. "
                "compare_lr_test is more reliable there.",
                ReliabilityWarning,
            )
        return WaldTestResults(None, "chi2", None, table=table)

    def _joint_test(self, contrasts: Array) -> tuple[float, float, int]:
        solution = self._solution
        span, sizes, _ = np.linalg.svd(
            _unit_rows(contrasts @ self.model._design.to_coefficients).T, full_matrices=False
        )
        span = span[:, sizes > 1e-12]
        overlap = np.vstack([solution.curvature.flat.T @ span, np.zeros(span.shape[1])])
        # Scaled so that the cut-off is the one by which a single contrast counts as determined.
        known = (span @ null_space(overlap, rcond=1e-3 / max(float(np.linalg.norm(overlap, 2)), 1e-3) + 1e-12)).T
        if not len(known):
            return np.nan, np.nan, 0
        values, loadings = known @ solution.maximum.point, known @ solution.root
        statistic = float(values @ np.linalg.solve(loadings @ loadings.T, values))
        return statistic, float(chdtrc(len(known), statistic)), len(known)

    def _covariance(self, left: Array, right: Array) -> Array:
        solution, to_coefficients = self._solution, self.model._design.to_coefficients
        left, right = left @ to_coefficients, right @ to_coefficients
        known = np.outer(solution.curvature.determines(left), solution.curvature.determines(right))
        return np.where(known, (left @ solution.root) @ (right @ solution.root).T, np.nan)

    def _warn_if_sandwich(self, subject: str) -> None:
        if self._solution.sandwich is not None:
            warn(f"{subject} assumes that the model is right, and ignores the sandwich errors.", ReliabilityWarning)


def _unit_rows(matrix: Array) -> Array:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)


def require_comparable(fits: Sequence[Any]) -> None:
    for fit in fits:
        if not isinstance(getattr(fit, "_results", fit), Hypotheses):
            raise ModelError(
                f"A {type(fit).__name__} has no likelihood to compare. Give the results of fit() on a model "
                "such as CJS or Pradel."
            )
    families = dict.fromkeys(fit.model._FAMILY for fit in fits)
    if len(families) > 1:
        raise ModelError(
            f"The likelihoods of {' and '.join(families)} describe different parts of the data, so they "
            "cannot be compared. Compare within one of them."
        )
    prints = [fit._fingerprint() for fit in fits]
    if len(set(prints)) > 1:
        other = next(index for index, own in enumerate(prints) if own != prints[0])
        raise ModelError(
            f"Fits 1 and {other + 1} are of different data (or have different groups in POPAN, forms of abundance, "
            "pools or masks, or fixed effects under REML), so their likelihoods cannot be compared. Fit both to the "
            "same data."
        )
