"""Abundance in each state: every capture stands for 1 / p animals (Horvitz and Thompson 1952)."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from ddml.arrays import Array
from ddml.core import quantities
from ddml.core.layout import at_times
from ddml.core.problem import Fitted, Problem
from ddml.data.factors import distinct_rows
from ddml.design.links import LINKS
from ddml.design.new_rows import from_design
from ddml.design.strata import STATE, Cells
from ddml.design.variables import FIX
from ddml.errors import ModelError, ReliabilityWarning, warn
from ddml.inference.solution import Quantity
from ddml.inference.status import Range
from ddml.terms.captures.data import Captures


def abundance_by_state(names: Sequence[str], fit: Fitted[Captures], name: str) -> Quantity:
    """`names` are the states that can be seen. Without a robust design, the first occasion has no p, and so no row."""
    problem, data, layout = fit.problem, fit.problem.data, fit.problem.layout
    histories, start = layout.histories, int(not layout.observed.has_periods)
    classes = layout.labels(None, histories.groups)
    labels = at_times(classes.merge(pd.DataFrame({STATE: names}), how="cross"), layout.times[start:])

    row, position = np.nonzero(data.states[:, start:])
    state, group = data.states[row, position + start].astype(int) - 1, histories.partition(histories.groups)[0]
    line = (position * len(classes) + group[data.rows[row]]) * len(names) + state
    kind, first = distinct_rows([line, data.stratum[row]], len(row))
    animals = sparse.csr_array((np.abs(data.freq[row]) * 1.0, (line, kind)), (len(labels), len(first)))
    chances = _chances(problem, Cells(position[first], data.rows[row[first]], {STATE: state[first]}))

    caught, p = animals.sum(axis=1), chances(fit.point[None])[0]
    return Quantity(
        labels,
        # A state without a capture says nothing of its size.
        lambda points: np.where(caught > 0, (animals @ (1 / chances(points)).T).T, np.nan),
        Range(lower=caught),
        LINKS["log"],
        floor=caught,
        outside_errors=np.diag(np.sqrt(np.nan_to_num(animals @ ((1 - p) / p**2)))),
    )


def _chances(problem: Problem[Captures], cells: Cells) -> Callable[[Array], Array]:
    """The chance of capture in these cells, for the newly marked animals too."""
    layout, block = problem.layout, problem.design.blocks["p"]
    strata = cells.variant[STATE] * layout.n_strata + layout.strata.code[cells.animal]
    if layout.observed.has_periods:
        return lambda points: problem.values(points)["capture"][:, cells.position, strata]
    if np.all(block.index[cells.position, strata] < block.n_rows):
        return lambda points: problem.design.rows("p", points)[:, block.index[cells.position, strata]]
    # Each cohort has its own cells, which begin only after its release.
    variables = block.spec.variables
    rows = pd.DataFrame({name: np.asarray(variables.data.column(name)[cells.animal]) for name in variables.data.groups})
    rows["time"] = layout.times[variables.occasions[cells.position]]
    rows[STATE] = np.array(variables.variants.levels[STATE])[cells.variant[STATE]]
    try:
        for name in [name for name in (*block.spec.names, *[FIX] * variables.has_fix_column) if name not in rows]:
            is_of_cohorts = variables.needs([name], "p").cohort and not variables.is_individual(name)
            rows[name] = from_design(block, rows, name) if is_of_cohorts else np.asarray(variables.column(name, cells))
        p = quantities.predicted(problem.design, "p", rows, ["p"], lambda reals: reals["p"])
    except ModelError:
        warn(
            "p depends on age, on cohort or on something else that is not known for the newly marked animals, so N "
            "has no estimate. Use a formula of state, time and groups for p.",
            ReliabilityWarning,
        )
        return lambda points: np.full((len(points), len(cells)), np.nan, dtype=points.dtype)
    return lambda points: np.where(p.undetermined, np.nan, p.function(points))
