"""From captures in traps to a study on a grid of sites."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.factors import as_factor
from ddml.data.reading.files import opened
from ddml.data.reading.secr import capture_sheet, read_trap_table
from ddml.data.spatial_tables import flags, labels, numbers, refuse_misses_at_sites, require_distinct, with_columns
from ddml.errors import DataError, DataWarning, choices, label, listing, warn

_TRAP = ("trapid", "trap_id", "detector", "detectorid", "site", "station")
_AMOUNT = re.compile(r"[0-9]*\.?[0-9]+")
_MOST_SITES = 2_000_000


def tables_from_traps(
    captures: Any,
    traps: Any,
    buffer: float,
    spacing: float,
    times: Sequence[float] | Mapping[Any, float] | None,
    groups: Sequence[str],
) -> dict[str, Any]:
    if not all(isinstance(length, Real) for length in (buffer, spacing)) or not 0 < spacing <= buffer < np.inf:
        raise DataError(
            f"buffer is {buffer!r} and spacing {spacing!r}. Give distances above 0, with the buffer the larger."
        )
    traps = with_columns(
        read_trap_table(traps, "traps"), "traps", ["trap", "x", "y"], ["usage", "effort"], trap=(*_TRAP, "id")
    )
    aliases = {"trap": _TRAP, "session": ("year", "time"), "id": ("animalid", "animal", "individual")}
    caught = with_columns(
        _with_groups(captures, groups),
        "captures",
        ["session", "id", "occasion", "trap"],
        ["lost", "count"],
        **aliases,
    )
    if "count" not in caught:
        refuse_misses_at_sites(caught, groups)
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
    table = table.assign(**{name: caught[name] for name in groups if name not in table})
    detectors = (
        traps.drop(columns=["x", "y", "usage"], errors="ignore")
        .rename(columns={"trap": "detector"})
        .assign(site=site_of_trap)
    )
    lengths = _session_lengths(occasion, time)
    usage = _usage(traps, lengths.max())
    if (idle := np.flatnonzero(real & (usage[position, np.abs(occasion).astype(int) - 1] == 0))).size:
        raise DataError(f"captures, row {caught.index[idle[0]]}: the trap had no effort then. Correct it or usage.")
    effort = pd.concat(
        [
            detectors.assign(time=session, effort=traps.get("effort", usage[:, :n].sum(axis=1)))
            for session, n in lengths.items()
        ],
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


def _with_groups(source: Any, groups: Sequence[str]) -> pd.DataFrame:
    """The captures. In secr's layout, their further columns have names only in a comment, if at all."""
    caught = table = read_trap_table(source, "captures")
    if isinstance(source, str | PathLike) and any(name not in caught for name in groups):
        table = capture_sheet(*opened(source, None, None), groups).frame
    for name in groups:
        if name not in table:
            raise DataError(f"groups: captures has no column {name!r}. {choices(name, map(str, table))}")
    return caught.assign(**{name: table[name].astype(object) for name in groups if name not in caught})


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
    sites = pd.DataFrame({"site": np.arange(1, len(points) + 1), "x": points[:, 0], "y": points[:, 1]})
    return sites, KDTree(points).query(places)[1] + 1


def _session_times(caught: pd.DataFrame, times: Any) -> Array:
    names = pd.Series(labels(caught, "session", "captures"))
    numeric = pd.to_numeric(names, errors="coerce")
    if times is None and numeric.notna().all():
        return numeric.to_numpy()
    sessions = as_factor(numeric if numeric.notna().all() else names)
    if isinstance(times, Mapping):
        times = [
            {label(name): time for name, time in times.items()}.get(label(session)) for session in sessions.categories
        ]
    elif numeric.hasnans and names.str.replace(r"[0-9]+$", "", regex=True).nunique() > 1:
        raise DataError(
            f"The names of the sessions, {listing(sessions.categories)}, do not give their order. Pass the time of "
            f"each, as in times={{{names[0]!r}: 1, ...}}."
        )
    elif times is None:
        warn(f"The sessions {listing(sessions.categories)} are taken as 1 apart. Pass times.", DataWarning)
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


def _session_lengths(occasion: Array, time: Array) -> pd.Series:
    spans = pd.Series(np.abs(occasion)).groupby(time).agg(["min", "max"])
    if (odd := (spans["min"] == 0) | ((spans["min"] > spans["max"].shift()) & (spans["min"] > 2))).any():
        raise DataError(
            f"captures: the occasions of session {label(odd.idxmax())} start at {spans['min'][odd].iloc[0]:g}. Number "
            "them from 1 in each session, since their count is its effort."
        )
    return spans["max"].astype(int)


def _usage(traps: pd.DataFrame, n_occasions: int) -> Array:
    """The effort of each trap on each occasion."""
    if "usage" not in traps:
        return np.ones((len(traps), n_occasions))
    # Either a digit for each occasion, or numbers with spaces between.
    rows = [text.split() if " " in text else list(text) for text in labels(traps, "usage", "traps")]
    for row, amounts in zip(traps.index, rows, strict=True):
        is_binary = set(amounts) <= {"0", "1"}
        if (
            len(amounts) < n_occasions
            or (len(amounts) > n_occasions and not is_binary)
            or not all(map(_AMOUNT.fullmatch, amounts))
        ):
            raise DataError(
                f"traps, row {row}: usage needs a number for each of {n_occasions} occasions, as in '11011'. For a "
                "session's total, call the column 'effort'."
            )
    return np.array([amounts[:n_occasions] for amounts in rows], dtype=float)
