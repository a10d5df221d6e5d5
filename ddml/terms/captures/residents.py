"""The column that says which animals are known to be residents."""

import numpy as np

from ddml.arrays import Array
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.errors import DataError, ModelError, choices, label

_ANSWERS = dict.fromkeys(["1", "true", "t", "yes", "y"], True) | dict.fromkeys(["0", "false", "f", "no", "n"], False)


def confirmed_residents(data: Encounters, column: str) -> tuple[Encounters, Array]:
    """Whether each row was confirmed, and the data without that column among their groups."""
    if not isinstance(column, str) or column not in data.covariates:
        raise ModelError(f"confirmed: the data have no column {column!r}. {choices(column, data.covariates)}")
    if column in data.groups:
        groups = [name for name in data.groups if name != column]
        data = Encounters(Histories(data.frame, list(data.intervals), data.times[0], groups=groups))
    codes, values = data.frame[column].factorize(use_na_sentinel=False)
    answers = [_ANSWERS.get(label(value).strip().lower()) for value in values]
    if None in answers:
        row = int(np.argmax(codes == answers.index(None)))
        raise DataError(
            f"{column} is {label(values[codes[row]])!r} for an animal with the history {data.frame['ch'].iloc[row]}. "
            "Give 1 for an animal that was caught again in its first season, and 0 for any other."
        )
    return data, np.array(answers)[codes]
