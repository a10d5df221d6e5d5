"""Histories as a .inp file for MARK."""

from typing import Any

import numpy as np

from ddml.data.storage import Storage
from ddml.errors import DataError, label
from ddml.escaping import printable


def inp_text(data: Storage) -> tuple[str, dict[str, Any]]:
    """The text, and the options with which `read` understands it."""
    frame, (group, firsts) = data._frame, data._partition(data._groups)
    others = [name for name in data._covariates if name not in data._groups]
    numeric = [name for name in others if frame[name].dtype.kind in "biuf"]
    values = frame[numeric].to_numpy(dtype=float, na_value=np.nan)
    gaps = [name for name, column in zip(numeric, values.T, strict=True) if not np.isfinite(column).all()]
    if gaps := gaps + [name for name in data._groups if frame[name].hasnans]:
        raise DataError(f"{gaps[0]} has missing values, which a .inp file cannot hold. Fill them in, or use subset.")
    options = {
        "groups": {name: frame[name].iloc[firsts].tolist() for name in data._groups} or None,
        "covariates": numeric,
        "intervals": data._intervals.tolist(),
        "begin_time": data._times[0].item(),
    }
    lines = [_comment(f"{name}={value!r}") for name, value in options.items() if value]
    remarks = frame[[name for name in others if name not in numeric]].to_numpy().tolist()
    for history, position, freq, numbers, texts in zip(
        frame["ch"], group, data._freq, values.tolist(), remarks, strict=True
    ):
        words = [history, *"0" * position, str(freq), *"0" * (len(firsts) - position - 1), *map(repr, numbers)]
        lines.append(" ".join(words) + ";" + (" " + _comment(", ".join(map(label, texts))) if texts else ""))
    return "\n".join(lines) + "\n", options


def _comment(text: str) -> str:
    return "/* " + printable(" ".join(text.replace("*/", "* /").replace("/*", "/ *").split())) + " */"
