"""From captures in traps to a study on a grid of sites."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.factors import as_factor
from ddml.data.reading.secr import read_trap_table
from ddml.data.spatial_tables import flags, labels, numbers, require_distinct, with_columns
from ddml.errors import DataError, DataWarning, listing, warn

_TRAP = ("trapid", "trap_id", "detector", "detectorid", "site", "station")
_MOST_SITES = 2_000_000


def tables_from_traps(
    captures: Any, traps: Any, buffer: float, spacing: float, times: Sequence[float] | None
) -> dict[str, Any]:
    if not all(isinstance(own, Real) for own in (buffer, spacing)) or not 0 < spacing <= buffer < np.inf:
        raise DataError(
            f"buffer is {buffer!r} and spacing {spacing!r}. Give distances above 0, with the buffer the larger."
        )
    traps = with_columns(read_trap_table(traps, "traps"), "traps", ["trap", "x", "y"], ["usage"], trap=(*_TRAP, "id"))
    aliases = {"trap": _TRAP, "session": ("year", "time"), "id": ("animalid", "animal", "individual")}
    caught = with_columns(
        read_trap_table(captures, "captures"),
        "captures",
        ["session", "id", "occasion", "trap"],
        ["lost", "count"],
        **aliases,
    )
    traps["trap"] = labels(traps, "trap", "traps")
    require_distinct(traps, ["trap"], "traps", "Give each trap one row.")
    places = np.column_stack([numbers(traps, name, "traps") for name in "xy"])
    sites, site_of_trap = _grid(places, buffer, spacing)
    occasion, trap = numbers(caught, "occasion", "captures", whole=True), labels(caught, "trap", "captures")
    time, ids = _session_times(caught, times), labels(caught, "id", "captures")
    # secr lists a session without captures under this name.
    real, position = ids != "NONE", pd.Index(traps["trap"]).get_indexer(trap)
    if (unknown := np.flatnonzero(real & (position < 0))).size:
        raise DataError(
            f"captures, row {caught.index[unknown[0]]}: the trap {trap[unknown[0]]} is not in traps. Add it, or "
            "correct the row."
        )
    table = pd.DataFrame({"id": ids, "time": time, "site": site_of_trap[position], "detector": trap}, caught.index)
    table = table.assign(count=caught.get("count", 1), lost=flags(caught, "lost", "captures") | (occasion < 0))
    detectors = (
        traps.drop(columns=["x", "y", "usage"], errors="ignore")
        .rename(columns={"trap": "detector"})
        .assign(site=site_of_trap)
    )
    lengths = pd.Series(np.abs(occasion)).groupby(time).max()
    effort = pd.concat(
        [detectors.assign(time=own, effort=_effort(traps, int(length))) for own, length in lengths.items()],
        ignore_index=True,
    )
    edges = np.column_stack([sites[["x", "y"]].min() - spacing / 2, sites[["x", "y"]].max() + spacing / 2]).ravel()
    return {
        "captures": table[real],
        "effort": effort,
        "sites": sites,
        "bounds": edges.tolist(),
        "reach": spacing * 0.5**0.5,
    }


def _grid(places: Array, buffer: float, spacing: float) -> tuple[pd.DataFrame, Array]:
    """The grid runs through the first trap, so that a regular array of traps lies on it."""
    from scipy.spatial import KDTree

    low, high = (places.min(axis=0) - buffer - places[0]) / spacing, (places.max(axis=0) + buffer - places[0]) / spacing
    if np.prod(high - low + 1) > _MOST_SITES:
        raise DataError(
            f"A spacing of {spacing:g} would lay over {_MOST_SITES} sites. Give it in the unit of the coordinates."
        )
    x, y = (
        start + spacing * np.arange(np.ceil(first), np.floor(last) + 1)
        for start, first, last in zip(places[0], low, high, strict=True)
    )
    points = np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))])
    points = points[KDTree(places).query(points)[0] <= buffer]
    return pd.DataFrame({"site": np.arange(1, len(points) + 1), "x": points[:, 0], "y": points[:, 1]}), KDTree(
        points
    ).query(places)[1] + 1


def _session_times(caught: pd.DataFrame, times: Any) -> Array:
    names = labels(caught, "session", "captures")
    own = pd.to_numeric(pd.Series(names), errors="coerce")
    if times is None and own.notna().all():
        return own.to_numpy()
    if own.notna().all():
        sessions = as_factor(own)
    else:
        sessions = pd.Categorical(names, pd.unique(names))
        if times is None:
            warn(
                f"The sessions are taken as 1 apart, in the order {listing(sessions.categories)}. Pass times.",
                DataWarning,
            )
            return sessions.codes + 1
    try:
        given = np.array(times, dtype=float)
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.shape != sessions.categories.shape or not np.isfinite(given).all() or len(set(given)) < len(given):
        raise DataError(
            f"times needs a different number for each of the sessions {listing(sessions.categories)}, in that order."
        )
    return given[sessions.codes]


def _effort(traps: pd.DataFrame, n_occasions: int) -> Any:
    if "usage" not in traps:
        return float(n_occasions)
    # Either a digit for each occasion, or numbers with spaces between.
    rows = [text.split() if " " in text else list(text) for text in labels(traps, "usage", "traps")]
    for row, own in zip(traps.index, rows, strict=True):
        values = pd.to_numeric(pd.Series(own), errors="coerce")
        if len(own) < n_occasions or not (values >= 0).all():
            raise DataError(
                f"traps, row {row}: usage needs a number for each of {n_occasions} occasions, as in '11011'."
            )
    return [sum(map(float, own[:n_occasions])) for own in rows]
