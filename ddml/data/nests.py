"""Nests, and the days on which they were checked."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.ages import InitialAge, age_column
from ddml.data.by_time import find_column
from ddml.data.checks import Place, checked_frequencies, require_few_occasions
from ddml.data.fates import FateData, Options
from ddml.data.frames import as_pandas
from ddml.data.headers import Occasions
from ddml.data.histories import Histories, as_names
from ddml.data.matrix import history_texts
from ddml.data.reading.fate_tables import NEST_COLUMNS, from_fate_rows
from ddml.data.sheet import NEST, Reading, Sheet
from ddml.errors import DataError, DataWarning, label, warn


class Checks(NamedTuple):
    """For each row, days counted from the season's first: found, last known to be active, and last checked."""

    found: Array
    present: Array
    checked: Array
    failed: Array


class Nests(FateData):
    """Nests that were found and then checked now and then, for `NestSurvival`.

    Parameters
    ----------
    frame : DataFrame
        With MARK's columns. ``FirstFound`` is the day on which a nest was found, ``LastPresent`` the last on which it
        was known to be active, and ``LastChecked`` that of the last check. ``Fate`` is 1 if it had failed by then, and
        else 0. Days are whole numbers, or dates. ``freq`` may count the nests in a row, and other columns are
        covariates. `read` takes other names for the columns.
    begin_time : int, optional
        The first day of the season, at which ``Time`` is 0. By default it is day 1.
    groups : sequence of str, optional
        As in `Histories`.
    initial_age : str or dict, optional
        The column of each nest's age in days when it was found, to which the design variable ``Age`` adds. A column
        called ``AgeFound`` or ``AgeDay1``, as in RMark, is used unasked.

    Examples
    --------
    >>> import ddml, pandas as pd
    >>> frame = pd.DataFrame({"FirstFound": [1, 4], "LastPresent": [20, 9], "LastChecked": [20, 13], "Fate": [0, 1]})
    >>> ddml.Nests(frame)
    2 nests, of which 1 failed; 24 days known to be survived
    19 days from day 1 to day 20
    """

    _OWN = (*NEST_COLUMNS, "freq")

    def __init__(
        self,
        frame: pd.DataFrame,
        begin_time: int | None = None,
        *,
        groups: Sequence[str] | None = None,
        initial_age: InitialAge = None,
    ) -> None:
        if not isinstance(frame := as_pandas(frame), pd.DataFrame):
            raise DataError(f"Nests needs a frame, not a {type(frame).__name__}. For a file, use ddml.read.")
        found = from_fate_rows(Sheet.of(frame).spelled_as(["freq"]), NEST, {}, as_names(groups))
        self._load(found, Options(groups, begin_time=begin_time, initial_age=initial_age))

    def counts(self) -> pd.DataFrame:
        """A row for each day, with all groups pooled.

        ``found`` nests were found on it, ``active`` are known to have survived it, and ``failed`` were found to have
        failed on the next day.

        Returns
        -------
        DataFrame
            Indexed by day.
        """
        checks, freq = self._fates, self._scaffold._freq

        def by_day(days: Array, nests: Array) -> Array:
            return np.bincount(days, nests, self.n_occasions + 1)[:-1].astype(np.int64)

        found, failed = by_day(checks.found, freq), by_day((checks.checked - 1) * checks.failed, freq * checks.failed)
        columns = {"found": found, "active": np.cumsum(found - by_day(checks.present, freq)), "failed": failed}
        return pd.DataFrame(columns, index=pd.Index(self.times, name="time"))

    @property
    def _frame(self) -> pd.DataFrame:
        frame = self._scaffold._frame
        return frame[[*self._OWN, *frame.columns.drop(["ch", *self._OWN])]]

    def _load(self, found: Reading, options: Options) -> None:
        if options.intervals is not None or options.unit is not None:
            raise DataError("Nests are followed day by day, so leave out intervals and unit.")
        frame, stated, self._refusals = found.frame, found.occasions.intervals, dict[str, str]()
        days = frame[list(NEST_COLUMNS)].to_numpy(dtype=np.int64).T
        _require_possible(Checks(*days), checked_frequencies(frame, found.place), found.place, warns=stated is None)
        first = options.begin_time
        if first is None:
            first = min(1, days[0].min()) if stated is None else found.occasions.begin_time
        if not isinstance(first, Real) or first % 1 or first > days[0].min():
            raise DataError(f"begin_time is {first!r}. Give a whole day up to {days[0].min()}, when a nest was found.")
        first = int(float(first))
        n_days = int(days[2].max() - first) if stated is None else len(stated)
        require_few_occasions(n_days)
        if stated is None and not np.any(days[2] > days[0]):
            raise DataError("No nest was checked after the day on which it was found. Check the columns of the days.")
        ages, notes = _ages_when_found(frame) if options.initial_age is None else ({}, ())
        marks = history_texts(np.equal.outer(days[0] - first, np.arange(n_days + 1)))
        bare = found._replace(
            frame=frame.assign(ch=marks, **ages),
            occasions=Occasions([]),
            notes=(*found.notes, *notes),
            may_be_live_dead=False,
        )
        self._scaffold = Histories._from_reading(bare, *options._replace(begin_time=first))
        days = (kept := self._scaffold._frame)[list(NEST_COLUMNS)].to_numpy(dtype=np.int64).T
        # Messages name a row by its history.
        kept["ch"] = [f"{start}-{present}-{checked}" for start, present, checked in days[:3].T.tolist()]
        self._fates = Checks(days[0] - first, days[1] - first, days[2] - first, days[3] == 1)

    def _headlines(self) -> list[str]:
        totals = self.counts().sum()
        return [
            f"{self.n_animals} nests, of which {totals['failed']} failed; {totals['active']} days known to be survived",
            f"{self.n_occasions} days from day {label(self.times[0])} to day {label(self.times[-1] + 1)}",
        ]


def _require_possible(checks: Checks, freq: Array, place: Place, *, warns: bool) -> None:
    found, present, checked, fate = checks

    def fault(is_faulty: Array, problem: str) -> str:
        row, *others = np.flatnonzero(is_faulty).tolist()
        more = f" {len(others)} more row(s) are like it." * bool(others)
        days = f"found on day {found[row]}, last active on day {present[row]} and last checked on day {checked[row]}"
        return f"{place(row)}: this nest was {days}, {problem}.{more}"

    impossible = [
        (checked < found, "so it was checked before it was found", "Correct the days."),
        (present < found, "so it was last active before it was found", "Correct the days."),
        (checked < present, "so it was active after its last check", "Correct the days."),
        ((fate != 0) & (fate != 1), "but its fate is neither 0 nor 1", "Give 1 for a failure, and else 0."),
        (freq < 0, "but its freq is negative", "Give the number of such nests."),
        (
            (fate == 1) & (present == checked),
            "so it had no day on which to fail",
            "A fate of 1 is a failure, and 0 a success. Give the day on which the failure was seen, or leave the nest "
            "out with where=.",
        ),
    ]
    for is_faulty, problem, cure in impossible:
        if is_faulty.any():
            raise DataError(f"{fault(is_faulty, problem)} {cure}")
    if warns and (late := (fate == 0) & (present < checked)).any():
        warn(
            f"{fault(late, 'and did not fail')} The days after such a nest was last active are not used. If it is "
            "known to have lasted until it hatched or fledged, give that day as the last active one.",
            DataWarning,
        )


def _ages_when_found(frame: pd.DataFrame) -> tuple[dict[str, Array], tuple[str, ...]]:
    """RMark's AgeDay1 is the age on day 1 of the season, even if the nest was started later."""
    name = find_column(frame, ["AgeFound", "age_found", "AgeDay1"])
    if name is None or age_column(list(frame)) or frame[name].dtype.kind not in "iuf":
        return {}, ()
    ages = frame[name].to_numpy() + (frame[NEST_COLUMNS[0]].to_numpy() - 1) * (name.lower() == "ageday1")
    if not np.all(ages >= 0):
        return {}, (f"{name} is missing or negative at some nests' finding, so Age does not use it",)
    return {"initial_age": ages}, (f"Age is each nest's age in days, from {name}",)
