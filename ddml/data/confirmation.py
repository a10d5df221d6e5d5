"""Residents that a second capture in their first season confirms (Telenský et al. 2024)."""

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.cells import MISSING, Cells
from ddml.data.dates import without_clock
from ddml.data.sheet import Sheet
from ddml.data.visits import spelling
from ddml.errors import DataError

CONFIRMED = "confirmed"


def confirmed_animals(sheet: Sheet, name: str, rows: Array, animal: Array, period: Array) -> Array:
    """1 for each animal whose captures in its first period have two values of this column, and else 0."""
    n_animals, cells = animal.max() + 1, Cells.of(sheet.frame[name].iloc[rows])
    first = np.full(n_animals, period.max())
    np.minimum.at(first, animal, period)
    keys = [None if text.lower() in MISSING else spelling(without_clock(text)) for text in cells.texts]
    visit, is_first = cells.spread(pd.factorize(np.array(keys, dtype=object))[0]), period == first[animal]
    known = is_first & (visit >= 0)
    pairs = np.unique(animal[known] * len(keys) + visit[known])
    confirmed = np.bincount(pairs // len(keys), minlength=n_animals) > 1
    is_open = ~confirmed & (np.bincount(animal[is_first], minlength=n_animals) > 1)
    if (blank := np.flatnonzero(is_first & ~known & is_open[animal])).size:
        raise DataError(
            f"{sheet.place(rows[blank[0]])}: {name} is {cells.text(blank[0])!r}, so it is not known whether this "
            "animal was caught on two of them. Fill it in."
        )
    return confirmed.astype(int)
