"""Histories from a table with one row a capture."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.capture_times import OUTSIDE, Period, capture_times
from ddml.data.cells import FALSE, MISSING, TRUE, Cells
from ddml.data.checks import Place, require_few_occasions
from ddml.data.headers import Occasions
from ddml.data.matrix import history_texts
from ddml.errors import DataError, DataWarning, choices, label, listing, warn

_OF_CAPTURE = (
    "caught",
    "captured",
    "capture",
    "detected",
    "detection",
    "det",
    "seen",
    "observed",
    "obs",
    "present",
    "y",
)
_OF_LOSS = ("lost", "loss", "dead", "died", "death", "removed", "killed", "released", "fate", "mortality")
_MOST_CELLS = 5e8


@dataclass(frozen=True)
class Records:
    """The roles of the columns, as `Histories.from_records` describes them."""

    id: str
    time: str
    period: Period = None
    secondary: str | None = None
    state: str | None = None
    lost: str | None = None
    caught: str | None = None
    occasions: Sequence[float] | None = None
    dayfirst: bool | None = None

    @property
    def columns(self) -> list[str]:
        return [
            own for own in (self.id, self.time, self.secondary, self.state, self.lost, self.caught) if own is not None
        ]


def frame_from_records(
    table: pd.DataFrame, place: Place, roles: Records, covariates: Sequence[str]
) -> tuple[pd.DataFrame, Occasions, list[str]]:
    """A row for each animal, the occasions, and notes on what was done."""
    for name in roles.columns:
        if name not in table.columns.tolist():
            raise DataError(f"The table has no column {name!r}. {choices(name, table)}")
    if table.empty or roles.id in roles.columns[1:]:
        raise DataError("The table needs at least one row, and a column of its own for the animals' ids.")
    others = [name for name in table if name not in roles.columns]
    _check_other_columns(table, [name for name in others if name not in covariates], roles)
    ids = _checked_ids(Cells.of(table[roles.id]), place)
    occasion, occasions = _occasions(table, place, roles)
    if (outside := np.flatnonzero(occasion < 0)).size:
        where = listing(map(place, outside[:3].tolist()))
        warn(f"Left out {outside.size} capture(s) that lie in no season or occasion, as on {where}.", DataWarning)
    rows = np.flatnonzero((occasion >= 0) & (_flags(table, roles.caught, place) if roles.caught else True))
    if not rows.size or len(ids.texts) * len(occasions.names) > _MOST_CELLS:
        raise DataError(f"{rows.size} captures fall on {len(occasions.names)} occasions. Choose another period.")
    rows = rows[np.argsort(occasion[rows].astype(np.int16), kind="stable")]
    is_known = np.bincount(ids.codes[rows], minlength=len(ids.texts)) > 0
    known, animal = np.flatnonzero(is_known), (np.cumsum(is_known) - 1)[ids.codes[rows]]
    symbols, states = np.zeros((len(known), len(occasions.names)), np.uint8), _states(table, roles.state, rows, place)
    symbols[animal, occasion[rows]] = states
    if (clash := np.flatnonzero(symbols[animal, occasion[rows]] != states)).size:
        raise DataError(f"{place(rows[clash[0]])}: this animal has two states on one occasion. Keep one of its rows.")
    freq = np.ones(len(known), dtype=int)
    if roles.lost:
        lost = _flags(table, roles.lost, place)[rows]
        last = symbols.shape[1] - 1 - (symbols[:, ::-1] > 0).argmax(axis=1)
        if (early := np.flatnonzero(lost & (occasion[rows] < last[animal]))).size:
            raise DataError(f"{place(rows[early[0]])}: this animal was lost, but is caught later. Correct one row.")
        freq[animal[lost]] = -1
    frame = pd.DataFrame({"ch": history_texts(symbols), "freq": freq, roles.id: np.array(ids.texts, object)[known]})
    repeats = len(rows) - np.count_nonzero(symbols)
    notes = [f"{repeats} repeated capture(s) within an occasion count once"] * bool(repeats)
    return frame.join(_first_values(table[others].iloc[rows], animal)), occasions, notes


def _checked_ids(ids: Cells, place: Place) -> Cells:
    # Letters such as NA can be a real mark, but taken as one they would join all the unread animals.
    if unread := {text for text in ids.texts if len(text) < 5 and text.lower() in MISSING}:
        row = ids.first_row(unread.__contains__) or 0
        raise DataError(f"{place(row)}: the id is {ids.text(row)!r}. Name the animal, or remove the row.")
    joined = "\0".join(ids.texts)
    if " " not in joined and joined in (joined.upper(), joined.lower()):
        return ids
    folded = pd.Series([text.casefold().replace(" ", "") for text in ids.texts], dtype=object)
    if (again := folded.duplicated()).any():
        alike = [repr(ids.texts[code]) for code in np.flatnonzero(folded == folded[again.idxmax()])]
        warn(
            f"The ids {listing(alike)} are taken as different animals. If they are one, spell them alike.", DataWarning
        )
    return ids


def _check_other_columns(table: pd.DataFrame, names: list[str], roles: Records) -> None:
    for name in names:
        if name.lower() in ("ch", "freq"):
            raise DataError(f"With one row a capture, no column can be called {name!r}. Rename it.")
        if name.lower() in _OF_CAPTURE and not roles.caught:
            texts = {text.lower() for text in Cells.of(table[name]).texts}
            if texts & FALSE and texts <= TRUE | FALSE | MISSING:
                raise DataError(
                    f"Each row is taken as a capture, but the column {name!r} seems to say that some are not. Pass "
                    f"caught={name!r} if it does, or else covariates=[{name!r}]."
                )
        if name.lower() in _OF_LOSS and not roles.lost:
            warn(
                f"The column {name!r} is taken as a covariate, and every animal as released. Pass lost= a column "
                f"that is 1 for a loss on capture, or covariates=[{name!r}].",
                DataWarning,
            )
    keys = table[[roles.id, roles.time, *filter(None, [roles.secondary])]]
    is_grid = len(table) == keys[roles.id].nunique() * keys[roles.time].nunique() > 20
    is_grid = is_grid and keys[roles.id].nunique() > 1
    if is_grid and not roles.caught and not keys.duplicated().any():
        warn("Every animal has a row at every time. If a column says which are captures, pass caught=.", DataWarning)


def _occasions(table: pd.DataFrame, place: Place, roles: Records) -> tuple[Array, Occasions]:
    """Each row's occasion, or -1."""
    period, listed = roles.period, roles.occasions
    times, unit = capture_times(Cells.of(table[roles.time]), period, roles.dayfirst, place)
    if listed is not None and (unit in ("days", "months") or pd.to_numeric(pd.Series(listed), errors="coerce").hasnans):
        raise DataError("occasions lists the years or other numbers of the study. For dates, give seasons as period.")
    planned = list(period) if listed is None and isinstance(period, Mapping) else listed
    primary = np.unique(times[times != OUTSIDE] if planned is None else np.array(planned, dtype=float))
    position = pd.Index(primary).get_indexer(times)
    within = np.zeros(len(table), dtype=int)
    if roles.secondary:
        within = pd.factorize(
            capture_times(Cells.of(table[roles.secondary]), None, roles.dayfirst, place)[0], sort=True
        )[0]
    keys, span = position * (within.max() + 1) + within, within.max() + 1
    empty = np.setdiff1d(np.arange(len(primary)), position)
    distinct = np.union1d(pd.unique(keys[position >= 0]), empty * span)
    require_few_occasions(len(distinct))
    if len(distinct) < 2:
        raise DataError(
            f"The captures fall on {len(distinct)} occasion(s). At least two are needed: check time and period."
        )
    moments = primary[distinct // span]
    begin_time = 1 if unit in ("days", "months") else float(moments[0])
    found = Occasions(list(map(label, moments)), np.diff(moments).tolist(), begin_time, unit=unit * (unit != "seasons"))
    return np.where(position < 0, -1, np.searchsorted(distinct, keys)), found


def _flags(table: pd.DataFrame, name: str, place: Place) -> Array:
    cells = Cells.of(table[name])
    if (row := cells.first_row(lambda text: text.lower() not in TRUE | FALSE | MISSING)) is not None:
        raise DataError(f"{place(row)}: {name} is {cells.text(row)!r}. Give 1 or 0.")
    return cells.spread([text.lower() in TRUE for text in cells.texts], bool)


def _states(table: pd.DataFrame, name: str | None, rows: Array, place: Place) -> Array:
    if name is None:
        return np.ones(len(rows), dtype=np.uint8)
    cells = Cells.of(table[name].iloc[rows])
    row = cells.first_row(lambda text: not (len(text) == 1 and text.isascii() and text.isalnum() and text != "0"))
    if row is not None:
        raise DataError(
            f"{place(rows[row])}: the state is {cells.text(row)!r}. Give one letter, or a digit from 1 to 9."
        )
    return cells.spread([ord(text) for text in cells.texts], np.uint8)


def _first_values(captures: pd.DataFrame, animal: Array) -> pd.DataFrame:
    """Each animal's first value that is not missing."""
    varying, values, backward = [], {}, np.arange(len(animal))[::-1]
    for name, column in captures.items():
        cells = Cells.of(column)
        known = cells.filled
        folded = pd.factorize(np.array([text.casefold() for text in cells.texts], object))[0]
        # Of the rows that are written to one animal, the last stays.
        first = np.zeros(animal.max() + 1, dtype=int)
        for rows in (backward, backward[known[::-1]]):
            first[animal[rows]] = rows
        values[name] = column.iloc[first].reset_index(drop=True)
        if _varies(folded[cells.codes][known], animal[known]):
            varying.append(name)
        elif _varies(cells.codes[known], animal[known]):
            # One animal is both 'M' and 'm', so letter case means nothing in this column.
            spellings = np.array(cells.texts, object)[np.unique(folded, return_index=True)[1][folded]]
            values[name] = values[name].astype(object).mask(known[first], spellings[cells.codes[first]])
    if varying:
        warn(f"{listing(varying)} can change between captures. Each animal keeps its first value.", DataWarning)
    return pd.DataFrame(values)


def _varies(codes: Array, animal: Array) -> bool:
    last = np.zeros(animal.max(initial=0) + 1, dtype=int)
    last[animal] = codes
    return bool(np.any(last[animal] != codes))
