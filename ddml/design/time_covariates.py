"""Covariates with one value an occasion."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.factors import Column, as_column
from ddml.errors import ModelError, label, listing


def align_time_covariates(covariates: Any, times: Array) -> dict[str, Column]:
    """Each covariate with a value for every occasion, missing where none was given.

    Frames and Series are matched by their index. A list may leave out the last occasion, at which no
    interval starts.
    """
    if covariates is None:
        return {}
    if isinstance(covariates, pd.Series) and covariates.name is not None:
        covariates = covariates.to_frame()
    if not isinstance(covariates, pd.DataFrame | Mapping):
        raise ModelError(
            "time_covariates must be a frame indexed by time, or a dict of lists such as {'flood': [0, 1, 0]}."
        )
    if isinstance(covariates, pd.DataFrame):
        if covariates.columns.has_duplicates:
            raise ModelError("time_covariates has two columns of the same name. Rename one.")
        if "time" in covariates:
            covariates = covariates.set_index("time")
        elif "year" in covariates and covariates.index.equals(pd.RangeIndex(len(covariates))):
            covariates = covariates.set_index("year", drop=False)
    return {str(name): as_column(_aligned(str(name), values, times)) for name, values in covariates.items()}


def _aligned(name: str, values: Any, times: Array) -> pd.Series:
    place = f"time_covariates[{name!r}]"
    span = f"{label(times[0])} to {label(times[-1])}"
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if not isinstance(values, pd.Series):
        if np.ndim(values) != 1 or len(values) not in (len(times), len(times) - 1):
            raise ModelError(
                f"{place} has {np.size(values)} value(s). Give a list with one for each of the {len(times)} "
                f"occasions, {span}."
            )
        return pd.Series(values).reindex(range(len(times)))
    index = values.index
    if index.dtype.kind not in "iuf" or index.has_duplicates:
        raise ModelError(f"{place} must be indexed by time, with each time once and as a number ({span}).")
    index = pd.Index(np.round(index.to_numpy(dtype=float), 8))
    # Row numbers 0, 1, 2 overlap the times 1, 2, 3, and would shift every value by one occasion.
    numbered = isinstance(values.index, pd.RangeIndex) and values.index.start == 0 and values.index.name is None
    wanted = np.round(times.astype(float), 8)
    if (numbered and times[0] != 0) or not index.isin(wanted).any():
        raise ModelError(
            f"{place} is indexed by {listing(values.index, 3)}, but the occasions' times are {span}. Index "
            "it by those times, set begin_time in the data, or pass a dict of lists."
        )
    return values.set_axis(index).reindex(wanted)
