"""Errors that allow for a poor fit: c-hat, or the sandwich, which holds if animals are independent (White 1982)."""

from dataclasses import replace
from typing import Any

import numpy as np

from ddml.core.fit import Fit
from ddml.core.problem import Problem
from ddml.errors import ModelError, ReliabilityWarning, choices, warn
from ddml.results.criteria import checked_c_hat

NONROBUST, SANDWICH = "nonrobust", "HC0"
_SPELLINGS = {"nonrobust": NONROBUST, "hc0": SANDWICH, "sandwich": SANDWICH, "robust": SANDWICH}


def checked_cov_type(problem: Problem[Any], cov_type: str) -> str:
    if str(cov_type).lower() not in _SPELLINGS:
        raise ModelError(f"cov_type is {cov_type!r}. {choices(cov_type, [NONROBUST, SANDWICH])}")
    cov_type = _SPELLINGS[cov_type.lower()]
    if cov_type == SANDWICH and (problem.design.is_mixed or problem.description.density):
        raise ModelError(
            "Sandwich errors take animals as independent, and random effects or density link them. Leave cov_type out."
        )
    if cov_type == SANDWICH and problem.description.scores is None:
        raise ModelError("Sandwich errors need a likelihood that is a sum over animals. Leave cov_type out.")
    return cov_type


def cov_type_of(fit: Fit[Any]) -> str:
    return NONROBUST if fit.solution.sandwich is None else SANDWICH


def with_errors(fit: Fit[Any], cov_type: str, c_hat: float) -> Fit[Any]:
    cov_type, solution = checked_cov_type(fit.problem, cov_type), replace(fit.solution, c_hat=checked_c_hat(c_hat))
    if cov_type == SANDWICH and solution.c_hat != 1:
        raise ModelError("Sandwich errors and c-hat both allow for a poor fit. Use one: fit without cov_type.")
    if (cov_type, solution.c_hat) == (cov_type_of(fit), fit.solution.c_hat):
        return fit
    if cov_type == SANDWICH and (scores_at := fit.problem.description.scores):
        with np.errstate(all="ignore"):
            scores, animals = scores_at(fit.problem, fit.point)
        # Each animal counts once, so a history weighs by its frequency and not by the square of it.
        weighted = solution.curvature.errors(np.sqrt(animals)[:, None] * scores)
        variances, axes = np.linalg.eigh(weighted.T @ weighted)
        solution = replace(solution, sandwich=axes * np.sqrt(np.maximum(variances, 0.0)))
    return replace(fit, solution=solution)


def warn_if_sandwich(fit: Fit[Any], subject: str) -> None:
    if fit.solution.sandwich is not None:
        warn(f"{subject} assumes that the model is right, and ignores the sandwich errors.", ReliabilityWarning)
