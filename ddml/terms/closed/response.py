"""The chance of recapture, where it has no formula of its own and so is a part of `p`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ddml.core import quantities
from ddml.core.problem import Fitted, Problem
from ddml.design.layout import Layout
from ddml.inference.solution import Quantity
from ddml.terms.closed.captures import ClosedCaptures

RECAPTURE = "c"


def capture(fit: Fitted[ClosedCaptures], name: str) -> Quantity:
    """Every row of p. Only those of first captures stand for it, where it is averaged or taken as a series."""
    return replace(quantities.modelled(fit.problem.design, "p"), layout=lambda: _cells(fit.problem, 0))


def recapture(fit: Fitted[ClosedCaptures], name: str) -> Quantity:
    p, cells = quantities.modelled(fit.problem.design, "p"), _cells(fit.problem, -1)
    later = cells.rows[1:]
    rows = np.unique(later[later >= 0])
    return replace(
        p,
        labels=p.labels.iloc[rows].drop(columns=RECAPTURE, errors="ignore").reset_index(drop=True),
        function=lambda points: p.function(points)[:, rows],
        layout=lambda: Layout(np.where(later < 0, -1, np.searchsorted(rows, later)), cells.code),
    )


def predicted_recapture(problem: Problem[ClosedCaptures], name: str, rows: pd.DataFrame) -> Quantity:
    marked = rows.assign(c=1) if RECAPTURE in problem.design.blocks["p"].spec.variables.variants.levels else rows
    return quantities.predicted(problem.design, "p", marked, ["p"], lambda reals: reals["p"])


def _cells(problem: Problem[ClosedCaptures], condition: int) -> Layout:
    """The rows of p for unmarked animals (0) or marked ones (-1)."""
    block = problem.design.blocks["p"]
    rows, code = block.layout()
    return Layout(rows.reshape(len(rows), -1, block.spec.variables.variants.size, rows.shape[2])[:, :, condition], code)
