"""Checks on the three tables of a spatial study. Sites, detectors and animals are matched as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.by_time import find_column
from ddml.data.cells import FALSE, MISSING, TRUE, Cells
from ddml.data.identities import unmarked_rows
from ddml.data.misses import first_miss
from ddml.data.times import tidy_times
from ddml.errors import DataError, DataWarning, label, listing, warn

COLUMNS = ("id", "time", "year", "site", "count", "detector", "lost", "effort", "x", "y")
_ALIKE = {
    "count": ("n", "freq", "frequency", "number", "detections", "captures"),
    "effort": ("days", "nights", "trap_nights", "trapnights", "hours", "occasions"),
    "lost": ("dead", "died", "removed", "loss", "killed"),
}
_UNSET = FALSE | MISSING | {"none"}


def with_columns(
    table: Any, place: str, needed: Sequence[str], optional: Sequence[str] = (), **aliases: Sequence[str]
) -> pd.DataFrame:
    """A copy with these columns under their own names, whatever their letter case."""
    if not isinstance(table, pd.DataFrame) or table.empty or table.columns.has_duplicates:
        raise DataError(f"{place} must be a frame with at least one row, and one column each of {listing(needed)}.")
    found = {name: find_column(table, [name, *aliases.get(name, ()), f"{name}s"]) for name in (*needed, *optional)}
    for name in optional:
        if found[name] is None and (alike := find_column(table, _ALIKE.get(name, ()))) is not None:
            warn(
                f"{place} has no column {name!r}, and {alike!r} is not used as one. If it should be, rename it.",
                DataWarning,
            )
    if missing := [name for name in needed if found[name] is None]:
        raise DataError(f"{place} has no column {listing(missing)}, only {listing(table, 12)}. Rename or add it.")
    names = {column: name for name, column in found.items() if column is not None}
    return table.rename(columns=names).rename(columns=str)


def labels(table: pd.DataFrame, name: str, place: str) -> Array:
    if table[name].hasnans:
        raise DataError(f"{place}, row {table.index[table[name].isna()][0]}: {name} is missing. Fill it in.")
    return np.array([label(value).strip() for value in table[name].tolist()], dtype=object)


def numbers(table: pd.DataFrame, name: str, place: str, least: float = -np.inf, *, whole: bool = False) -> Array:
    values = pd.to_numeric(table[name].astype(object), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (
        bad := np.flatnonzero(~((np.abs(values) < 1e12) & (values >= least)) | (whole & (values != np.round(values))))
    ).size:
        kind = "a " + "whole " * whole + "number" + " that is not negative" * (least == 0)
        raise DataError(f"{place}, row {table.index[bad[0]]}: {name} is {table[name].tolist()[bad[0]]!r}. Give {kind}.")
    return values


def flags(table: pd.DataFrame, name: str, place: str) -> Array:
    if name not in table:
        return np.zeros(len(table), dtype=bool)
    texts = np.array([label(value).strip().lower() for value in table[name].tolist()])
    if (bad := np.flatnonzero(~np.isin(texts, [*TRUE, *_UNSET]))).size:
        raise DataError(f"{place}, row {table.index[bad[0]]}: {name} is {table[name].tolist()[bad[0]]!r}. Give 1 or 0.")
    return np.isin(texts, list(TRUE))


def require_distinct(table: pd.DataFrame, keys: list[str], place: str, cure: str) -> None:
    if (again := table.duplicated(keys)).any():
        row = table[again].iloc[:1]
        raise DataError(
            f"{place}, row {row.index[0]} repeats {listing(f'{key} {label(row[key].tolist()[0])}' for key in keys)}. "
            f"{cure}"
        )


def checked_sites(sites: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The coordinates by site, and the table of habitat."""
    table = with_columns(sites, "sites", ["site", "x", "y"], ["time"], time=["year"])
    table = table.assign(
        site=labels(table, "site", "sites"), x=numbers(table, "x", "sites"), y=numbers(table, "y", "sites")
    )
    if "time" in table:
        table["time"] = tidy_times(numbers(table, "time", "sites"))
    require_distinct(table, [key for key in ("site", "time") if key in table], "sites", "Keep one row for each.")
    places = table.drop_duplicates(["site", "x", "y"])
    require_distinct(places, ["site"], "sites", "It has other coordinates there: give each site one place.")
    if len(places.drop_duplicates(["x", "y"])) < 2:
        raise DataError("sites holds only one place. Give every site that the animals can use.")
    return places.set_index("site")[["x", "y"]], table


def checked_effort(effort: Any, sites: pd.Index) -> tuple[pd.DataFrame, Array]:
    """The rows with some effort, and all the times."""
    table = with_columns(effort, "effort", ["time", "site"], ["effort", "detector"], time=["year"])
    table = table.assign(site=_known_sites(table, sites, "effort"), time=tidy_times(numbers(table, "time", "effort")))
    table["effort"] = numbers(table, "effort", "effort", 0) if "effort" in table else 1.0
    if "detector" in table:
        table["detector"] = labels(table, "detector", "effort")
    keys = [key for key in ("time", "site", "detector") if key in table]
    require_distinct(
        table, keys, "effort", "Give each detector one row a year, and a column 'detector' if a site has several."
    )
    times = np.unique(table["time"])
    if len(times) < 2:
        raise DataError(f"effort has only the time {label(times[0])}. An open population needs at least two.")
    return table[table["effort"] > 0].reset_index(drop=True), times


def of_marked_animals(captures: Any, groups: Sequence[str]) -> Any:
    """Without the rows whose id is a word such as 'none'."""
    if not isinstance(captures, pd.DataFrame) or (id := find_column(captures, ["id", "ids"])) is None:
        return captures

    def place(row: int) -> str:
        return f"captures, row {captures.index[row]}"

    if find_column(captures, ["count", "counts"]) is None:
        refuse_misses_at_sites(captures, groups)
    cure = "Remove those rows to confirm that, or rename a real animal."
    return captures[~unmarked_rows(Cells.of(captures[id]), place, None, cure)]


def refuse_misses_at_sites(captures: pd.DataFrame, groups: Sequence[str]) -> None:
    for name, column in captures.items():
        if str(name).lower() in COLUMNS or name in groups or pd.api.types.infer_dtype(column) == "mixed":
            continue
        if (row := first_miss(str(name), Cells.of(column))) is not None:
            raise DataError(
                f"captures, row {captures.index[row]}: each row is taken as a capture, but the column {name!r} seems "
                "to say that this one is not. Add a column 'count', with 0 for a miss and 1 for a capture."
            )


def checked_captures(captures: Any, effort: pd.DataFrame, sites: pd.Index) -> pd.DataFrame:
    """A row for each animal and row of effort: id, time, at (that row), count and lost."""
    table = with_columns(captures, "captures", ["id", "time", "site"], ["count", "detector", "lost"], time=["year"])
    keys = ["time", "site", *(["detector"] if "detector" in table and "detector" in effort else [])]
    if effort.duplicated(keys).any():
        raise DataError("Some sites have several detectors, so captures needs a column 'detector'.")
    table = table.assign(
        id=labels(table, "id", "captures"),
        site=_known_sites(table, sites, "captures"),
        time=tidy_times(numbers(table, "time", "captures")),
        count=numbers(table, "count", "captures", 0, whole=True).astype(np.int64) if "count" in table else 1,
        lost=flags(table, "lost", "captures"),
        **{name: labels(table, name, "captures") for name in keys[2:]},
    )
    if len(unseen := table[table["lost"] & (table["count"] == 0)]):
        raise DataError(f"captures, row {unseen.index[0]} has a loss but the count 0. Mark the loss at a capture.")
    table = table[table["count"] > 0]
    if table.empty:
        raise DataError("captures holds no capture: every count is 0.")
    table["at"] = pd.MultiIndex.from_frame(effort[keys].astype({"time": float})).get_indexer(
        pd.MultiIndex.from_frame(table[keys].astype({"time": float}))
    )
    if len(idle := table[table["at"] < 0]):
        where = listing(f"{key} {label(idle[key].tolist()[0])}" for key in keys)
        raise DataError(
            f"captures, row {idle.index[0]}: there was no effort at {where}. Add it to effort, or correct the row."
        )
    ends = table["time"].where(table["lost"]).groupby(table["id"].to_numpy()).transform("min")
    if len(ghosts := table[(table["time"] > ends).to_numpy()]):
        raise DataError(
            f"captures, row {ghosts.index[0]}: animal {ghosts['id'].iloc[0]} was lost at an earlier time. Correct one "
            "row."
        )
    return table.groupby(["id", "time", "at"], as_index=False).agg(count=("count", "sum"), lost=("lost", "any"))


def _known_sites(table: pd.DataFrame, sites: pd.Index, place: str) -> Array:
    names = labels(table, "site", place)
    if (unknown := np.flatnonzero(sites.get_indexer(names) < 0)).size:
        raise DataError(
            f"{place}, row {table.index[unknown[0]]}: the site {names[unknown[0]]} is not in sites. Add it, or correct "
            "the row."
        )
    return names
