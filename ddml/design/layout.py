"""Which row of a quantity applies to each animal at each time, so that rows of different models can be matched."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.data.factors import distinct_rows


class Layout(NamedTuple):
    rows: Array  # the row by (time, variant, class), or -1 where there is none
    code: Array  # the class of each row of the histories


def matched_rows(layouts: Sequence[Layout]) -> Array:
    """Each combination of rows that applies to some animal at some time, by (combination, layout)."""
    animals = distinct_rows([layout.code for layout in layouts], len(layouts[0].code), sort=True)[1]
    # Hidden classes are the outermost variant, so a model without them repeats its rows for each.
    most = max(layout.rows.shape[1] for layout in layouts)
    tiled = (
        np.tile(layout.rows[:, :, layout.code[animals]], (1, most // layout.rows.shape[1], 1)) for layout in layouts
    )
    cells = np.broadcast_arrays(*tiled)
    rows = np.column_stack([of_layout.ravel() for of_layout in cells])
    rows = rows[(rows >= 0).all(axis=1)]
    return rows[distinct_rows(rows.T, len(rows))[1]]
