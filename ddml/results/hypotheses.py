"""Tests of a likelihood fit's terms, and of one fit against another."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.special import chdtrc
from statsmodels.stats.contrast import WaldTestResults

from ddml.arrays import Array
from ddml.core.fit import Fit
from ddml.core.nesting import may_be_nested, restriction_offset
from ddml.data.factors import row_keys
from ddml.data.histories import as_names
from ddml.errors import ConvergenceWarning, ModelError, ReliabilityWarning, choices, listing, warn
from ddml.results.sandwich import warn_if_sandwich


def likelihood_ratio_test(large: Fit[Any], small: Fit[Any]) -> tuple[float, float, int]:
    require_comparable([large, small])
    c_hat, titles = large.solution.c_hat, (small.problem.title, large.problem.title)
    if small.solution.c_hat not in (1, c_hat):
        raise ModelError(
            f"The larger model has c-hat {c_hat:g}, and the smaller {small.solution.c_hat:g}. Give both the same."
        )
    statistic, df = 2 * (large.llf - small.llf) / c_hat, large.solution.n_params - small.solution.n_params
    if df < 1 or statistic < -1e-3:
        raise ModelError(
            f"{titles[0]} ({small.solution.n_params} parameters, llf {small.llf:.3f}) is not nested in {titles[1]} "
            f"({large.solution.n_params}, {large.llf:.3f}). Call the test on the larger model, or rank the two with "
            "ddml.compare."
        )
    if not (large.converged and small.converged):
        warn("One of the two fits did not converge, so the test is unreliable.", ConvergenceWarning)
    if not may_be_nested(small.problem, large.problem):
        warn(
            f"{titles[0]} is no special case of {titles[1]}, so the test does not apply. Rank the two with "
            "ddml.compare.",
            ReliabilityWarning,
        )
    designs = small.problem.design, large.problem.design
    if "pi" in designs[1].blocks and "pi" not in designs[0].blocks:
        warn(
            "The chi-square test does not apply to a mixture against one class. Rank them by AICc.", ReliabilityWarning
        )
    if len({sum(map(len, design.slopes.values())) for design in designs}) > 1:
        warn("The chi-square test of a slope on density is too liberal. Use density_test.", ReliabilityWarning)
    warn_if_sandwich(large, "The likelihood-ratio test")
    return max(statistic, 0.0), float(chdtrc(df, max(statistic, 0.0))), df


def tests_of_terms(
    fit: Fit[Any], skip_single: bool, extra_constraints: Sequence[tuple[str, Any]] | None, combine_terms: Any
) -> WaldTestResults:
    design, columns = fit.problem.design, dict[str, list[int]]()
    for block in design.blocks.values():
        for name, term in zip(block.names, block.predictor.terms, strict=False):
            columns.setdefault(term, []).append(design.names.index(name))
    tested = {term: indices for term, indices in columns.items() if len(indices) > 1 or not skip_single}
    for part in as_names(combine_terms):
        tested[part] = [column for term, indices in columns.items() if part in term for column in indices]
        if not tested[part]:
            raise ModelError(f"combine_terms: no term holds {part!r}. {choices(part, columns)}")
    contrasts = {term: np.eye(len(design.names))[indices] for term, indices in tested.items()}
    contrasts |= {name: np.atleast_2d(matrix) for name, matrix in extra_constraints or []}
    rows = {term: _joint_test(fit, matrix) for term, matrix in contrasts.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "pvalue", "df_constraint"])
    if short := [term for term, indices in tested.items() if rows[term][2] < len(indices)]:
        warn(
            f"Part of {listing(short)} is confounded or on a boundary, and was left out of its test. "
            "compare_lr_test is more reliable there.",
            ReliabilityWarning,
        )
    return WaldTestResults(None, "chi2", None, table=table)


def _joint_test(fit: Fit[Any], contrasts: Array) -> tuple[float, float, int]:
    solution = fit.solution
    span, sizes, _ = np.linalg.svd(_unit_rows(contrasts @ fit.problem.design.to_coefficients).T, full_matrices=False)
    span = span[:, sizes > 1e-12]
    overlap = np.vstack([solution.curvature.drift(span.T).T, np.zeros(span.shape[1])])
    # Scaled so that the cut-off is the one by which a single contrast counts as determined.
    known = (span @ null_space(overlap, rcond=1e-3 / max(float(np.linalg.norm(overlap, 2)), 1e-3) + 1e-12)).T
    if not len(known):
        return np.nan, np.nan, 0
    values, root = known @ solution.maximum.point, solution.errors(known)
    statistic = float(values @ np.linalg.solve(root @ root.T, values))
    return statistic, float(chdtrc(len(known), statistic)), len(known)


def _unit_rows(matrix: Array) -> Array:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)


def require_comparable(fits: Sequence[Fit[Any]]) -> None:
    families = dict.fromkeys(fit.problem.description.family for fit in fits)
    if len(families) > 1:
        raise ModelError(
            f"The likelihoods of {' and '.join(families)} describe different parts of the data, so they "
            "cannot be compared. Compare within one of them."
        )
    prints = [fit.fingerprint for fit in fits]
    if len(set(prints)) > 1:
        other = next(index for index, one in enumerate(prints) if one != prints[0])
        raise ModelError(
            f"Fits 1 and {other + 1} are of different data (or have different groups in POPAN, forms of abundance, "
            "pools or masks, or fixed effects under REML), so their likelihoods cannot be compared. Fit both to the "
            "same data."
        )
    first, dots = fits[0].problem, _dots(fits[0])
    for number, fit in enumerate(fits[1:], start=2):
        pair = f"Fits 1 and {number}"
        if _dots(fit) != dots:
            raise ModelError(
                f"{pair} have different dots. A dot leaves out an observation that a 0 counts, so their likelihoods "
                "cannot be compared. Fit both to the same histories."
            )
        if "resighting" in first.description.options ^ fit.problem.description.options:
            raise ModelError(
                f"{pair} differ in resighting, so one takes as removed the animals that the other takes as counted. "
                "Give both the same."
            )
        offset = abs(restriction_offset(first, fit.problem)) if fit.reml else 0.0
        if np.isnan(offset):
            raise ModelError(
                f"{pair} differ in their covariates, links, intervals or fixed values, so their restricted likelihoods "
                "cannot be compared. Fit both without reml."
            )
        if offset > 0.05:
            warn(
                f"{pair} weigh their fixed effects differently, which alone moves their restricted likelihoods apart "
                f"by {offset:.2f}. If that matters, compare them without reml.",
                ReliabilityWarning,
            )


def _dots(fit: Fit[Any]) -> list[tuple[bytes, float]]:
    """Each pattern of the dots that the likelihood heeds, with its number of animals."""
    data = fit.problem.layout.observed
    if (dots := data.dots(after_first="unmarked animals" not in fit.problem.description.options)) is None:
        return []
    _, first, kind = np.unique(row_keys(dots), return_index=True, return_inverse=True)
    return sorted(zip(map(bytes, dots[first]), np.bincount(kind, np.abs(data.freq)).tolist(), strict=True))
