"""Checks that turn a user's frame into histories, frequencies and groups."""

import re
import string
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.headers import series_among
from ddml.errors import DataError, DataWarning, choices, listing, warn

# Names the row at a position: "row 3" of a frame, "dipper.inp, line 7" of a file.
Place = Callable[[int], str]

_SYMBOLS = re.compile(r"[0-9A-Za-z.]+")
_IDENTIFIER = re.compile(r"(?i)(.*[ _.])?id|(ring|band|tag|animal|individual|ind)([ _.]?(id|no\.?|nr|number|code))?")
_COUNT_NAMES = {"freq", "frequency", "frequencies", "freqs", "count", "counts", "n", "effectif", "effectifs", "anzahl"}
_REMARKS = re.compile(r"(?i)(.*[ _.])?(note|comment|remark|remarque|commentaire)s?[ _.]?[0-9]*|bemerkung(en)?")
_UNTITLED = re.compile(r"column[0-9]+|Unnamed: [0-9]+")
_PLAIN_NUMBER = r"[-+]?[0-9]+(?:[.,][0-9]+)?"
_MOST_ANIMALS, _MOST_OCCASIONS = 1e12, 2000


def checked_symbols(histories: pd.Series, place: Place) -> Array:
    """The histories as a matrix of ASCII codes, a row an animal."""
    texts = histories.tolist()
    if (symbols := _plain_symbols(texts)) is None:
        _refuse_histories(texts, place)
    if symbols.shape[1] < 2:
        raise DataError(f"{place(0)}: the history {texts[0]!r} has one occasion. At least two are needed.")
    require_few_occasions(symbols.shape[1])
    return symbols


def _plain_symbols(texts: list[Any]) -> Array | None:
    """None unless all are histories of one length, which the places of the line ends show at one stroke."""
    try:
        joined = ("\n".join(texts) + "\n").encode("ascii")
    except (TypeError, UnicodeError):
        return None
    width, n_rows = len(texts[0]), len(texts)
    others = joined.translate(None, (string.ascii_letters + string.digits + ".").encode())
    if not width or len(joined) != n_rows * (width + 1) or not others == joined[width :: width + 1] == b"\n" * n_rows:
        return None
    return np.frombuffer(joined, dtype=np.uint8).reshape(n_rows, -1)[:, :width]


def _refuse_histories(texts: list[Any], place: Place) -> NoReturn:
    for row, text in enumerate(texts):
        if not isinstance(text, str) or not _SYMBOLS.fullmatch(text):
            raise DataError(f"{place(row)}: {_history_fault(text)}")
    raise DataError(_length_fault(texts, Counter(map(len, texts)), place))


def require_few_occasions(n_occasions: int) -> None:
    if n_occasions > _MOST_OCCASIONS:
        raise DataError(
            f"The data have {n_occasions} occasions, and the limit is {_MOST_OCCASIONS}. Pool them into longer periods."
        )


def checked_frequencies(frame: pd.DataFrame, place: Place) -> Array:
    if "freq" not in frame:
        for name in frame:
            if is_count_name(name) and frame[name].dtype.kind in "iuf":
                warn(
                    f"Column {name!r} is taken as a covariate, and each row as one animal. If it counts "
                    "animals, rename it to 'freq'; if not, add a column 'freq' of ones.",
                    DataWarning,
                )
        return np.ones(len(frame), dtype=np.int64)
    numbers = pd.to_numeric(frame["freq"], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = np.flatnonzero(~(np.abs(numbers) < _MOST_ANIMALS) | (numbers != np.round(numbers)))
    if bad.size:
        raise DataError(
            f"{place(bad[0])}: freq is {frame['freq'].tolist()[bad[0]]!r}. Give a whole number of animals, "
            "negative for those that were not released."
        )
    return numbers.astype(np.int64)


def checked_groups(covariates: pd.DataFrame, groups: str | Sequence[str] | None, n_occasions: int) -> tuple[str, ...]:
    """The grouping columns: those named, or else every categorical column that is no identifier."""
    if groups is None:
        names = [name for name in covariates if _is_grouping(name, covariates[name])]
        # Columns such as observer1, observer2, ... are one that changes between an animal's captures.
        changing = [series for series in series_among(names) if len(series) >= min(n_occasions - 1, 3)]
        return tuple(name for name in names if not any(name in series for series in changing))
    names = [groups] if isinstance(groups, str) else list(groups)
    for name in names:
        if name not in covariates:
            raise DataError(f"The data have no column {name!r} to group by. {choices(name, covariates)}")
    return tuple(dict.fromkeys(names))


def is_identifier_name(name: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(name))


def is_count_name(name: str) -> bool:
    return name.strip().lower() in _COUNT_NAMES


def warn_of_near_levels(name: str, levels: Sequence[object]) -> None:
    """'Male' and 'male ' are two groups, which is seldom what was meant."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        spellings.setdefault(str(level).strip().casefold(), []).append(repr(level))
    for alike in spellings.values():
        if len(alike) > 1:
            warn(
                f"Column {name!r} has the levels {listing(alike)}, which are kept as different groups. "
                "If they are one group, spell them alike.",
                DataWarning,
            )


def warn_of_mixed_columns(covariates: pd.DataFrame) -> None:
    """One slip among numbers would turn a slope into a factor."""
    for name, values in covariates.items():
        if values.dtype == object and not is_identifier_name(name):
            texts = [value for value in values if isinstance(value, str)]
            if 0 < 2 * len(texts) < values.count():
                warn(
                    f"Column {name!r} holds {texts[0]!r} among numbers, so it is taken as labels. Correct it.",
                    DataWarning,
                )


def warn_of_numbers_as_text(covariates: pd.DataFrame) -> None:
    """The same slip, in a column that another reader has left as text."""
    for name, values in covariates.items():
        if pd.api.types.infer_dtype(top := values.iloc[:1000]) != "string" or is_identifier_name(name):
            continue
        numbers = top[top.str.fullmatch(_PLAIN_NUMBER, na=False)]
        are_measured = numbers.nunique() > 10 and (not numbers.is_unique or numbers.str.contains("[.,]").any())
        if are_measured and 2 * len(numbers) > top.count():
            texts = values.dropna().drop_duplicates().astype(str)
            for text in texts[~texts.str.fullmatch(_PLAIN_NUMBER)].iloc[:1]:
                warn(
                    f"Column {name!r} holds {text!r} among numbers, so it is taken as labels. Correct it.", DataWarning
                )


def _is_grouping(name: str, values: pd.Series) -> bool:
    if _REMARKS.fullmatch(name) or (_UNTITLED.fullmatch(name) and 2 * values.count() <= len(values)):
        return False
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind == "b":
        return True
    if values.dtype.kind in "iufmM" or name.lower() == "id":
        return False
    n_levels = values.nunique()
    if n_levels == values.count() and is_identifier_name(name):
        return False
    # Rings, remarks and the like: too many levels for any of them to be a group.
    return 0 < n_levels <= max(10, len(values) / 2)


def _history_fault(value: object) -> str:
    if isinstance(value, str) and re.fullmatch(r"[0-9.,]+[eE]\+[0-9]+", value):
        return f"a spreadsheet has rounded the history to {value}. Store the column as text, and enter it again."
    if isinstance(value, str) and value:
        return (
            f"{value!r} is not a capture history. Write one symbol an occasion, with nothing between: "
            "1 for caught and 0 for not."
        )
    if isinstance(value, int | float) and value == value:
        return (
            f"the history {value!r} is a number, so any leading zeros are gone. Read 'ch' as text, "
            "with ddml.read or pandas.read_csv(..., dtype={'ch': str})."
        )
    return "the history in column 'ch' is missing. Fill it in, or remove the row."


def _length_fault(texts: list[str], lengths: Counter[int], place: Place) -> str:
    zeros_dropped = not any(text.startswith("0") for text in texts) and all(map(str.isdigit, texts))
    usual = lengths.most_common(1)[0][0]
    if zeros_dropped and lengths[usual] < 0.9 * len(texts):
        usual = max(lengths)
    row = next(row for row, text in enumerate(texts) if len(text) != usual)
    cure = (
        "No history starts with 0, so a spreadsheet may have dropped the leading zeros: store the column "
        "as text and restore them."
        if zeros_dropped
        else "Give every history one symbol for each occasion."
    )
    return f"{place(row)}: the history {texts[row]!r} has {len(texts[row])} occasions, but others have {usual}. {cure}"
