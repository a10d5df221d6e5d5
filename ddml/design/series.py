"""Individual covariates that change: columns such as mass1990 and mass1991, which a formula calls mass."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.factors import Column, as_column
from ddml.data.tallies import first_and_last
from ddml.data.views import Encounters
from ddml.errors import ModelError, label


@dataclass(frozen=True)
class Series:
    columns: dict[int, str]  # by occasion
    values: Column  # by occasion, and within that by row of the histories

    def at(self, occasion: Array, animal: Array, data: Encounters) -> Column:
        return self.values[occasion * len(data.freq) + animal]

    def is_last_capture(self, occasions: Array, data: Encounters) -> bool:
        """Whether it only says if the animal was caught as each interval began, as RMark's trap response does."""
        if isinstance(self.values, pd.Categorical) or not set(occasions) <= set(self.columns):
            return False
        values = self.values.reshape(data.n_occasions, -1)[occasions].T
        first, last = first_and_last(data.caught)
        positions = np.arange(len(occasions))
        at_large = (positions >= first[:, None]) & ((positions < last[:, None]) | (data.freq > 0)[:, None])
        return bool(np.all((values == data.caught[:, :-1])[at_large]))


def find_series(data: Encounters, stem: str) -> Series | None:
    names, columns = set(data.covariates), {}
    for occasion, time in enumerate(data.times.tolist()):
        found = [name for gap in ("", "_", ".") if (name := f"{stem}{gap}{label(time)}") in names]
        if len(found) > 1:
            raise ModelError(f"The columns {found[0]!r} and {found[1]!r} both give {stem} at one time. Rename one.")
        if found:
            columns[occasion] = found[0]
    if len(columns) < 2:
        return None
    given = {name: data.frame[name] for name in columns.values() if data.frame[name].notna().any()}
    texts = [name for name, values in given.items() if values.dtype.kind not in "biuf"]
    if 0 < len(texts) < len(given):
        raise ModelError(f"The column {texts[0]!r} holds labels, but other columns of {stem} hold numbers. Correct it.")
    values = np.full((data.n_occasions, len(data.freq)), np.nan, dtype=object if texts else float)
    for occasion, name in columns.items():
        values[occasion] = data.frame[name].to_numpy(dtype=values.dtype, na_value=np.nan)
    return Series(columns, as_column(pd.Series(values.ravel())))
