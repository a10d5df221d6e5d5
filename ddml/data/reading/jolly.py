"""The input of program JOLLY: lines of settings, and then histories in which 2 marks a loss on capture."""

import re
from typing import NamedTuple

import pandas as pd

from ddml.data.headers import Occasions
from ddml.data.reading.grid import LONGEST_TITLE
from ddml.data.sheet import Sheet
from ddml.data.totals import is_total_label
from ddml.errors import DataError, DataWarning, warn

_SETTING = re.compile(r"[\s\"]*([A-Za-z][A-Za-z _]*?)\s*=\s*(.*?)[\s\"]*")
_KEYS = {
    "title": "TITLE",
    "periods": r"(NUMBER OF )?(SAMPLING )?PERIODS?|NPER\w*",
    "format": r"(INPUT )?FORMAT",
    "intervals": r"INTERVALS?",
    "first": r"FIRST( YEAR| PERIOD)?",
}
_GROUP = re.compile(r"([0-9]{0,4})\(([^()]*)\)")
_ITEM = re.compile(r"([0-9]{0,4})([IFAXT])([0-9]{0,4})(?:\.0)?")
_LONGEST_FORMAT = 100_000


class _Setting(NamedTuple):
    text: str
    place: str


def is_jolly(text: str) -> bool:
    top = text[:100_000].split("\n", LONGEST_TITLE)[:LONGEST_TITLE]
    keys = {_key(found[1]) for line in top if len(line) < 2000 and (found := _SETTING.fullmatch(line))}
    return len(keys & {"title", "periods", "format"}) > 1


def parse_jolly(text: str, name: str) -> tuple[Sheet, Occasions]:
    settings, records = dict[str, _Setting](), dict[int, str]()
    for number, line in enumerate(text.split("\n"), start=1):
        place = f"{name}, line {number}"
        if "=" in line and (found := _SETTING.fullmatch(line)):
            if records or _key(found[1]) in settings:
                raise DataError(f"{place} starts a second study. Keep one in each file.")
            if key := _key(found[1]):
                settings[key] = _Setting(found[2], place)
            else:
                warn(f"{place}: the setting {found[1]} is not used. Check that the data do not need it.", DataWarning)
        elif line.strip():
            records[number] = line.rstrip()
    if not records:
        raise DataError(f"{name} has no histories after its settings.")
    n_periods = int(_numbers(settings["periods"], 1)[0]) if "periods" in settings else None
    fields = _fields(settings["format"]) if "format" in settings else []
    if n_periods is None and fields:
        n_periods = len(fields) - (fields[-1].stop - fields[-1].start > 1)
    if fields and n_periods is not None and len(fields) not in (n_periods, n_periods + 1):
        raise DataError(
            f"{settings['format'].place}: FORMAT has {len(fields)} fields of numbers, but needs one for each of "
            f"{n_periods} periods, and perhaps one for the count. Correct FORMAT or PERIODS."
        )
    rows = [_record(line, n_periods, fields, f"{name}, line {number}") for number, line in records.items()]
    frame = pd.DataFrame(rows, index=list(records), columns=["ch", "freq"])
    intervals = _numbers(settings["intervals"], len(rows[0][0]) - 1) if "intervals" in settings else None
    begin_time = _numbers(settings["first"], 1)[0] if "first" in settings else 1
    return Sheet(frame, lambda line: f"{name}, line {line}"), Occasions([], intervals, begin_time)


def _key(word: str) -> str:
    return next((key for key, pattern in _KEYS.items() if re.fullmatch(pattern, word.upper())), "")


def _numbers(setting: _Setting, n_wanted: int) -> list[float]:
    words = re.split(r"[\s,;]+", setting.text.strip("(),; "))
    if len(words) != n_wanted or not all(re.fullmatch(r"[0-9]{1,9}\.?[0-9]*|\.[0-9]+", word) for word in words):
        raise DataError(f"{setting.place}: this setting needs {n_wanted} number(s), not {setting.text!r}. Correct it.")
    return list(map(float, words))


def _fields(setting: _Setting) -> list[slice]:
    """Where a Fortran format, such as (5I1,2X,I4), has its numbers."""
    text, fields, start = re.sub(r"\s", "", setting.text.upper()), list[slice](), 0
    if text == "*":
        return []
    while (group := _GROUP.search(text)) and len(text) < _LONGEST_FORMAT:
        text = text[: group.start()] + ",".join([group[2]] * int(group[1] or 1)) + text[group.end() :]
    for item in filter(None, text.split(",")):
        if not (found := _ITEM.fullmatch(item)) or len(fields) > _LONGEST_FORMAT:
            raise DataError(f"{setting.place}: cannot read {item[:20]!r} in FORMAT. Write it as in (5I1,2X,I4).")
        repeats, kind, width = int(found[1] or 1), found[2], int(found[3] or 1)
        if kind in "IF" or (kind == "A" and width == 1):
            fields += [slice(start + step * width, start + (step + 1) * width) for step in range(repeats)]
        start = width - 1 if kind == "T" else start + repeats * width
    return fields


def _record(line: str, n_periods: int | None, fields: list[slice], place: str) -> tuple[str, int]:
    words = line.split()
    if is_total_label(words[0]):
        return words[0], 0
    history, count = _by_spaces(words, n_periods, fields) or _by_fields(line, n_periods, fields) or ("", "")
    if not re.fullmatch(r"[012]+", history) or not re.fullmatch(r"[-+]?[0-9]{1,12}\.?", count):
        raise DataError(
            f"{place}: {line.strip()[:60]!r} is no history of {n_periods or 'some'} periods, in 0, 1 and 2, with its "
            "count. Correct it, or correct PERIODS and FORMAT."
        )
    if re.search("2.*[12]", history):
        raise DataError(f"{place}: a 2 marks a loss on capture, but this animal is caught later. Correct it.")
    freq = int(count.rstrip("."))
    return history.replace("2", "1"), -abs(freq) if "2" in history else freq


def _by_spaces(words: list[str], n_periods: int | None, fields: list[slice]) -> tuple[str, str] | None:
    """Where spaces leave no doubt they are trusted, since an editor can shift the columns."""
    if fields and fields[0].start > 1:
        return None
    n_marks = 1 if len(words) <= 2 and len(words[0]) > 1 else n_periods or 0
    history, rest = "".join(words[:n_marks]), words[n_marks:]
    if len(history) != (n_periods or len(history)) or len(rest) > 1:
        return None
    return None if fields and len(rest) != len(fields) - len(history) else (history, rest[0] if rest else "1")


def _by_fields(line: str, n_periods: int | None, fields: list[slice]) -> tuple[str, str] | None:
    if not fields or "\t" in line or line[fields[-1].stop :][:1].isdigit():
        return None
    # Fortran reads a blank as 0.
    history = "".join(line[field].strip(" .") or "0" for field in fields[:n_periods])
    count = line[fields[-1]].strip() if len(fields) != n_periods else "1"
    return (history, count) if len(history) == n_periods else None
