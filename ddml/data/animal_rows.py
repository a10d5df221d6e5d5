"""Tables with one row an animal, or one row for all the animals that share a history."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ddml.data.cells import Cells
from ddml.data.checks import is_count_name, is_identifier_name
from ddml.data.headers import Occasions
from ddml.data.identities import MissingIds, animal_id_column, has_placeholders, unmarked_rows, warn_of_repeated_ids
from ddml.data.sheet import Reading, Sheet, free_name
from ddml.data.totals import without_totals
from ddml.errors import DataError, DataWarning, warn

_LEAST_DISTINCT = 8


@dataclass(frozen=True)
class Animals:
    """What the user said of the columns. `named` are the groups and covariates."""

    named: Sequence[str] = ()
    id: str | None = None
    missing_ids: MissingIds = None


def with_column_as(sheet: Sheet, name: str | None, role: str, option: str) -> Sheet:
    """The column that the user named takes the name of its role, which another column may have to give up."""
    if name is None:
        return sheet
    sheet.require_columns([name], option)
    return sheet if name == role else sheet.renamed({role: free_name(role, sheet.frame.columns), name: role})


def from_history_column(sheet: Sheet, animals: Animals, layout: str) -> Reading:
    """The histories are in the column `ch`."""
    id = animal_id_column(sheet.frame, animals.id)
    sheet = marked_only(without_totals(sheet, ["ch"], [id] if id else []), animals)
    sheet.require_sound(["ch", "freq", *animals.named])
    return finished(sheet, animals, layout, Occasions([]))


def marked_only(sheet: Sheet, animals: Animals) -> Sheet:
    id = animal_id_column(sheet.frame, animals.id)
    if id is None and animals.missing_ids:
        raise DataError("missing_ids needs a column of ids. Call it 'id', or name it with id= in ddml.read.")
    if id is None or not (animals.missing_ids or has_placeholders(sheet.frame[id])):
        return sheet
    if animals.missing_ids is None and "freq" in sheet.frame:
        # Unmarked animals that were counted and not released belong in the data.
        ids, freq = sheet.frame[id].astype(object), Cells.of(sheet.frame["freq"])
        cells = Cells.of(ids.mask(freq.spread([text.startswith("-") for text in freq.texts], bool)))
    else:
        cells = Cells.of(sheet.frame[id])
    unmarked = unmarked_rows(cells, sheet.place, animals.missing_ids)
    return sheet.without(unmarked, f"Left out {unmarked.sum()} row(s) without a marked animal")


def finished(sheet: Sheet, animals: Animals, layout: str, occasions: Occasions) -> Reading:
    sheet.warn_of_flaws()
    id = animal_id_column(sheet.frame, animals.id)
    # A file's column is still codes here, among which a repeat is far quicker to find.
    has_repeats = id is not None and (
        sheet.frame[id].dtype != "category" or sheet.frame[id].cat.codes.duplicated().any()
    )
    if animals.id and sheet.is_text:
        sheet = sheet.with_frame(sheet.frame.astype({animals.id: object}))
    frame = sheet.typed(animals.named)
    if id and has_repeats:
        warn_of_repeated_ids(frame[id], sheet.place)
    if "freq" not in frame:
        _warn_of_counts(frame, animals, has_ids=bool(id))
        frame = frame.assign(freq=1)
    return Reading(frame, sheet.place, layout, occasions, sheet.notes, sheet.repeated_names, not occasions.unit)


def _warn_of_counts(frame: pd.DataFrame, animals: Animals, *, has_ids: bool) -> None:
    """A column counts animals by its name, or if no two rows are otherwise alike, as they would be among animals."""
    numeric = [name for name in frame if frame[name].dtype.kind in "iuf" and name not in animals.named]
    counts = [name for name in numeric if is_count_name(name)]
    if not counts and not has_ids and len(numeric) == 1 and _may_count(frame, numeric[0]):
        counts = numeric
    for name in counts:
        warn(
            f"Column {name!r} is taken as a covariate, and each row as one animal. If it counts animals, pass "
            f"freq={name!r}; if not, pass covariates=[{name!r}].",
            DataWarning,
        )


def _may_count(frame: pd.DataFrame, name: str) -> bool:
    values, others = frame[name].abs(), frame.drop(columns=name)
    if len(frame) < _LEAST_DISTINCT or is_identifier_name(name) or (values % 1 != 0).any():
        return False
    if values.min() >= 10 or values.max() <= 1 or others.duplicated().any():
        return False
    # Rows also differ where a column names the animals, and a column may count an animal's captures.
    has_names = any(column.is_unique for title, column in others.items() if title != "ch")
    return not has_names and not (values == frame["ch"].str.count("[^0.]")).all()
