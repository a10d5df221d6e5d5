"""Errors that hold if animals are independent, even where the model is wrong (White 1982)."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ddml.errors import ModelError, choices
from ddml.inference.solution import Solution

if TYPE_CHECKING:
    from ddml.models.base import FormulaModel

NONROBUST, SANDWICH = "nonrobust", "HC0"
_SPELLINGS = {"nonrobust": NONROBUST, "hc0": SANDWICH, "sandwich": SANDWICH, "robust": SANDWICH}


def checked_cov_type(model: FormulaModel, cov_type: str) -> str:
    if str(cov_type).lower() not in _SPELLINGS:
        raise ModelError(f"cov_type is {cov_type!r}. {choices(cov_type, [NONROBUST, SANDWICH])}")
    cov_type = _SPELLINGS[cov_type.lower()]
    if cov_type == SANDWICH and (model._design.is_mixed or model._HAS_DENSITY):
        raise ModelError(
            "Sandwich errors take animals as independent, and random effects or density link them. Leave cov_type out."
        )
    if cov_type == SANDWICH and not model._has_sandwich:
        raise ModelError("Sandwich errors need a likelihood that is a sum over animals. Leave cov_type out.")
    return cov_type


def with_sandwich(model: FormulaModel, solution: Solution) -> Solution:
    with np.errstate(all="ignore"):
        scores, animals = model._scores(solution.maximum.point)
    # Each animal counts once, so a history weighs by its frequency and not by the square of it.
    weighted = np.sqrt(animals)[:, None] * scores @ solution.curvature.root
    variances, axes = np.linalg.eigh(weighted.T @ weighted)
    return replace(solution, sandwich=axes * np.sqrt(np.maximum(variances, 0.0)))
