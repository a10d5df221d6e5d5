"""What was understood of a study, in a few lines."""

import numpy as np
import pandas as pd

from ddml.data.storage import Storage
from ddml.errors import label, listing
from ddml.escaping import printable


def described(data: Storage) -> str:
    intervals, times, freq = data._intervals, data._times, data._freq
    gaps, n_periods = intervals[intervals > 0] if intervals.any() else intervals, np.count_nonzero(intervals) + 1
    periods = f" in {n_periods} periods" if n_periods < data.n_occasions else ""
    lines = [
        f"{data.n_animals} animals, {int(data.counts()['n'].sum())} captures, {-freq[freq < 0].sum()} lost on capture",
        f"{data.n_occasions} occasions{periods} from {label(times[0])} to {label(times[-1])}, "
        + (f"{gaps[0]:g} apart" if np.all(gaps == gaps[0]) else f"at intervals of {listing(gaps)}"),
    ]
    if list(states := data._states()) != ["1"]:
        lines.append("Captures by state: " + listing((f"{state} ({n})" for state, n in states.items()), 20))
    return "\n".join(map(printable, [*lines, *column_lines(data, data._covariates), *data._notes]))


def column_lines(data: Storage, names: list[str]) -> list[str]:
    lines = []
    for name in data._groups:
        sizes = pd.Series(np.abs(data._freq)).groupby(data._column(name), observed=True, dropna=False).sum()
        lines.append(f"Groups by {name}: " + listing(f"{level} ({n})" for level, n in sizes.items()))
    if others := [name for name in names if name not in data._groups]:
        lines.append(f"Other columns: {listing(others)}")
    return lines
