"""What the single-state, open-population models need of their data."""

import numpy as np

from ddml.data.histories import Histories
from ddml.errors import DataError, ModelError


def require_single_state(data: Histories, model: str) -> None:
    if not isinstance(data, Histories):
        raise DataError(
            f"{model} needs ddml.Histories, not a {type(data).__name__}. Make them with ddml.read(path) or "
            "ddml.Histories(frame)."
        )
    strange = np.argwhere((data._symbols != ord("0")) & (data._symbols != ord("1")))
    if strange.size:
        row, occasion = strange[0]
        history = data._frame["ch"].iloc[row]
        cure = (
            "If no animal was looked for then, write 0 and fix p at 0 for that time."
            if history[occasion] == "."
            else "To ignore states, write 1 for every capture."
        )
        raise ModelError(
            f"{model} takes histories of 0 and 1, but {history!r} has {history[occasion]!r} at occasion "
            f"{occasion + 1}. {cure}"
        )
    if (closed := np.flatnonzero(data._intervals == 0)).size:
        raise ModelError(
            f"{model} needs time between occasions, but interval {closed[0] + 1} is 0. Merge the occasions of "
            "each primary period into one, with 1 for an animal caught at any of them."
        )
    if data._intervals.mean() > 1e7:
        raise ModelError(
            f"The intervals average {data._intervals.mean():.3g}, so rates per unit of time would round to 1. Give "
            "them in a longer unit, such as days or years."
        )


def require_recaptures(data: Histories, model: str) -> None:
    if data._caught.sum(axis=1).max() < 2:
        raise ModelError(
            f"{model} needs recaptures, but no animal was caught twice, so survival cannot be told from "
            "capture. Check that each animal's captures are in one row."
        )
