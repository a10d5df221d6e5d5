"""Times that lie so far from the rest that they are likely to be mistyped."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.errors import DataWarning, warn

# A wrong digit of a year moves a date by about one at least.
_LEAST_GAP = {"days": 300, "months": 10}


def warn_of_far_times(times: Array, unit: str, described: Callable[[int], str], cure: str = "") -> None:
    """`times` has one for each row or column, and `described` names the place and the text of one."""
    tally = pd.Series(times[np.isfinite(times)]).value_counts().sort_index()
    distinct, counts = tally.index.to_numpy(), tally.to_numpy()
    if len(distinct) < 3 or counts.sum() < 4:
        return
    # The bulk is all but a tenth at each end, and it grows over every gap of an ordinary size.
    trimmed = max(counts.sum() // 10, 1)
    low, high = np.searchsorted(np.cumsum(counts), [trimmed, counts.sum() - 1 - trimmed], side="right")
    gaps = np.diff(distinct)
    usual = gaps[low:high].max() if high > low else gaps[max(low - 1, 0) : low + 1].min()
    are_dated = unit in _LEAST_GAP or 1800 <= distinct[low] < 2200
    # Where each time has one row, a lone time is no rarity, and only a wider gap tells.
    factor = 20 if not are_dated else 5 if counts.max() > 2 else 10
    is_wide = gaps >= max(factor * usual, _LEAST_GAP.get(unit, 0))
    start = max(np.flatnonzero(is_wide[:low]) + 1, default=0)
    end = min(np.flatnonzero(is_wide[high:]) + high, default=len(distinct) - 1)
    far = np.isfinite(times) & ((times < distinct[start]) | (times > distinct[end]))
    if far.any():
        others = f", as do {far.sum() - 1} more" if far.sum() > 1 else ""
        warn(
            f"{described(int(far.argmax()))} lies far from the other times{others}. It is used as it stands, so "
            f"correct it if it is mistyped. {cure}".strip(),
            DataWarning,
        )
