"""From columns of text to numbers, with a word on every cell that is not clearly one."""

import itertools
import re
import statistics
import unicodedata
from collections.abc import Collection

import pandas as pd

from ddml.arrays import Array
from ddml.data.cells import MISSING, Cells, history_series
from ddml.data.checks import Place, is_identifier_name
from ddml.errors import DataError, DataWarning, warn

_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE](-[0-9]+|\+?0*[0-9]{1,2}))?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,([0-9]{1,2}|[0-9]{4,})")
# Spaces, or both marks in one number, leave no doubt of which parts thousands.
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:(,)[0-9]{3})+\.[0-9]+|[-+]?[1-9][0-9]{0,2}(?:(\.)[0-9]{3})+,[0-9]+")
_SPACED = re.compile(r"[-+]?[1-9][0-9]{0,2}( [0-9]{3}){1,2}([.,][0-9]+)?")
# These are missing among numbers, and may be labels elsewhere.
_NO_NUMBER = frozenset({"nd", "n.d.", "n/d", "nr", "none", "missing", "unknown", "unk", "\N{EN DASH}", "\N{EM DASH}"})
_PROTECTED = re.compile(r"^'(.*?)'?$|^=\"(.*)\"$")
_PLAIN_NUMBERS = "Save the column with decimal points and no thousands separator."


def typed(
    table: pd.DataFrame,
    place: Place,
    labels: Collection[str] = (),
    verbatim: Collection[str] = (),
    used: Collection[str] = (),
) -> pd.DataFrame:
    """Text columns as numbers where they are. `labels` may mix both, and `verbatim` ones stay as they are.

    A cell that is no clear number is refused in a column that is `used`, and is missing in any other.
    """
    texts = {
        title: Cells(column.cat.codes.to_numpy(), column.cat.categories.tolist()).used()
        for title, column in table.items()
        if isinstance(column.dtype, pd.CategoricalDtype) and title not in verbatim
    }
    has_commas = any(_DECIMAL_COMMA.fullmatch(text) for cells in texts.values() for text in cells.texts[:20])
    columns = dict(table.items())
    for title, cells in texts.items():
        values = _converted(title, cells, place, title in labels, title in used, has_commas)
        columns[title] = history_series(values, table.index) if title == "ch" else values
    return pd.DataFrame(columns, index=table.index)


def doubt_thousands(title: str, cells: Cells, place: Place, *, beside_decimal_commas: bool = False) -> None:
    """1.200 beside 940 is likely to be 1200."""
    pointed = [text for text in cells.texts if "." in text and len(text) > 1 and _NUMBER.fullmatch(text)]
    if not pointed or not all(map(_THOUSANDS.fullmatch, pointed)):
        return
    whole = max((int(text) for text in cells.texts if re.fullmatch(r"[-+]?[0-9]{1,15}", text)), key=abs, default=0)
    is_far = abs(whole) > 10 * statistics.median(abs(float(text)) for text in pointed)
    is_padded = 10 <= abs(whole) < 1000 and any(text.endswith("0") for text in pointed)
    if is_far or is_padded or beside_decimal_commas:
        beside = f"beside {whole}" if is_far or is_padded else "in a table with decimal commas"
        warn(
            f"{place(cells.first_row(pointed[0].__eq__) or 0)}: {pointed[0]!r} in column {title!r} is read as "
            f"{float(pointed[0]):g}, but {beside} its point may mark thousands. {_PLAIN_NUMBERS}",
            DataWarning,
        )


def _converted(title: str, cells: Cells, place: Place, is_label: bool, is_used: bool, has_commas: bool) -> Array:
    if title == "ch":
        # Spreadsheets protect text with a leading apostrophe, or as ="0110".
        joined, bare = "".join(cells.texts), cells.texts
        if "'" in joined or "=" in joined:
            bare = [_PROTECTED.sub(r"\1\2", text) for text in bare]
        return cells.spread(bare, object)
    values = [None if len(text) < 5 and text.lower() in MISSING else text for text in cells.texts]
    if is_identifier_name(title):
        return cells.spread(values, object)
    if any(value and _NUMBER.fullmatch(value) for value in values[:100]) and not is_label:
        values = [None if value and value.lower() in _NO_NUMBER else value for value in values]
    is_stray = [value is not None and not _NUMBER.fullmatch(value) for value in values]
    unclear = () if is_label else filter(None, itertools.compress(values, is_stray))
    plain = {value: digits for value in unclear if not value[0].isalpha() and (digits := _in_plain_digits(value))}
    if plain:
        is_stray = [stray and value not in plain for value, stray in zip(values, is_stray, strict=True)]
        has_commas |= any("," in digits for digits in plain.values())
    strays = cells.spread(is_stray, bool)
    if title == "freq":
        _require_counts(cells, values, strays, place)
    elif strays.sum() * 2 > cells.spread([value is not None for value in values]).sum() or (is_label and strays.any()):
        return cells.spread(values, object)
    # Such a run of digits is a code, whose end no number would keep.
    if any(value and len(value) > 18 and value.lstrip("+-").isdigit() for value in values):
        return cells.spread(values, object)
    if strays.any():
        _report_strays(title, cells, strays, place, is_used)
        values = [None if stray else value for value, stray in zip(values, is_stray, strict=True)]
    values = [plain.get(value or "", value) for value in values] if plain else values
    values = _with_clear_commas(title, cells, values, place, is_used or is_label)
    doubt_thousands(title, cells, place, beside_decimal_commas=has_commas)
    numbers = pd.to_numeric(pd.Series([value and value.replace(",", ".") for value in values], dtype=object))
    # As labels, 1.1 and 1.10 are two groups.
    if is_label and numbers.nunique() < len(values) - values.count(None):
        return cells.spread(values, object)
    return cells.spread(numbers)


def _in_plain_digits(text: str) -> str:
    """A number with a clear thousands separator or in wide digits, or else nothing."""
    # Superscripts, which mark footnotes, must not become digits.
    if not text.isascii() and all(sign.isdecimal() or not sign.isnumeric() for sign in text):
        text = unicodedata.normalize("NFKC", text)
    if grouped := _GROUPED.fullmatch(text):
        return text.replace(grouped[1] or grouped[2], "")
    return text.replace(" ", "") if _SPACED.fullmatch(text) or _NUMBER.fullmatch(text) else ""


def _require_counts(cells: Cells, values: list[str | None], strays: Array, place: Place) -> None:
    odd = strays | cells.spread([value is None or bool(_THOUSANDS.fullmatch(value)) for value in values], bool)
    if odd.any():
        raise DataError(
            f"{place(int(odd.argmax()))}: freq is {cells.text(int(odd.argmax()))!r}. Give a whole number of "
            "animals in plain digits, negative for those that were not released."
        )


def _report_strays(title: str, cells: Cells, strays: Array, place: Place, is_used: bool) -> None:
    row = int(strays.argmax())
    fault = f"{place(row)}: column {title!r} is mostly numbers, but holds {cells.text(row)!r}."
    # A number too large to hold is no remark, and must not pass for a gap.
    if is_used or re.fullmatch(r"[-+]?[0-9](\.[0-9]+)?e\+?[0-9]{3}", cells.text(row)):
        raise DataError(f"{fault} Correct it or leave it empty.")
    warn(
        f"{fault} {strays.sum()} such cell(s) are taken as missing. Correct them if you need the column; in a table "
        f"of captures, groups=[{title!r}] keeps it as labels.",
        DataWarning,
    )


def _with_clear_commas(
    title: str, cells: Cells, values: list[str | None], place: Place, is_used: bool
) -> list[str | None]:
    commas = [value for value in values if value and "," in value]
    if not commas or not (any(value and "." in value for value in values) or all(map(_THOUSANDS.fullmatch, commas))):
        return values
    fault = (
        f"{place(cells.first_row(commas[0].__eq__) or 0)}: the comma in {commas[0]!r} (column {title!r}) may mark "
        "decimals or thousands."
    )
    if is_used:
        raise DataError(f"{fault} {_PLAIN_NUMBERS}")
    warn(f"{fault} The cells with a comma are taken as missing. {_PLAIN_NUMBERS}", DataWarning)
    return [None if value and "," in value else value for value in values]
