"""Counts of unmarked animals, as histories (Nichols and Hines 2002, section 2.3.4)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.by_time import counts_by_occasion
from ddml.data.matrix import history_texts
from ddml.errors import DataError, label, listing

UNMARKED = "unmarked"


def with_unmarked_rows(counts: Any, marked: pd.DataFrame, groups: Sequence[str], times: Array) -> pd.DataFrame:
    if UNMARKED in marked:
        raise DataError(f"The data already have a column {UNMARKED!r}. Add the counts once, or rename that column.")
    if groups and not (isinstance(counts, pd.DataFrame) and set(groups) <= set(counts)):
        raise DataError(
            f"The data have groups, so counts must be a frame with the columns time, count and {listing(groups)}. "
            "To pool the groups, read the data with groups=[]."
        )
    classes = marked[list(groups)].drop_duplicates() if groups else pd.DataFrame(index=[0])
    parts, texts, n_used = [], history_texts(np.eye(len(times), dtype=bool)), 0
    for row in range(len(classes)):
        levels, of_group = classes.iloc[[row]], counts
        for name in groups:
            of_group = of_group[of_group[name].astype(object).map(label) == label(levels[name].tolist()[0])]
        place = " for ".join(["counts", *(label(levels[name].tolist()[0]) for name in groups)])
        numbers, n_used = counts_by_occasion(of_group, times, place, whole=True), n_used + len(of_group)
        if np.isnan(numbers).any():
            raise DataError(
                f"{place} is missing at time {listing(times[np.isnan(numbers)])}. Unmarked animals must be counted "
                "whenever marked ones are sought: give each count, or leave that occasion out."
            )
        parts.append(levels.iloc[[0] * len(times)].assign(ch=texts, freq=-numbers.astype(np.int64), **{UNMARKED: 1}))
    if n_used != len(counts):
        raise DataError(f"counts has a level of {listing(groups)} that no marked animal has. Check its spelling.")
    return pd.concat([marked.assign(**{UNMARKED: 0}), *parts])
