"""From a file or a frame, and the user's options, to a row for each history."""

import re
import string
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ddml.data.animal_rows import Animals, from_history_column, with_column_as
from ddml.data.headers import Occasions
from ddml.data.matrix import from_occasion_columns, occasion_series, paired_columns
from ddml.data.reading import fate_tables, layouts
from ddml.data.reading.grid import LONGEST_TITLE, Grid, text_grid
from ddml.data.reading.inp import is_inp, parse_inp, without_comments
from ddml.data.reading.jolly import is_jolly, parse_jolly
from ddml.data.reading.mark_blocks import block_format, parse_blocks
from ddml.data.reading.recovery_arrays import from_recovery_array, is_recovery_array
from ddml.data.reading.secr import capture_sheet, from_secr, is_secr
from ddml.data.records import Records, from_capture_rows
from ddml.data.selection import query_names, selected
from ddml.data.sheet import FATE_FORMATS, KNOWN_FATE, LIVE_DEAD, NEST, RECOVERY, Reading, Sheet
from ddml.data.totals import without_totals
from ddml.errors import DataError, DataWarning, choices, listing, warn

FORMATS = ("secr", "jolly", *FATE_FORMATS)
_OF_RECORDS = ("time", "period", "secondary", "state", "lost", "caught", "site", "visits", "confirm_by")
_COLUMNS = (
    "history",
    "id",
    "time",
    "secondary",
    "state",
    "lost",
    "caught",
    "freq",
    "site",
    "confirm_by",
    *fate_tables.ROLES,
)


@dataclass(frozen=True)
class Request:
    """What the user asked for. `options` holds only those that were given, and that some layouts refuse."""

    options: dict[str, Any]
    groups: list[str]
    levels: dict[str, list[Any]]
    covariates: list[str]
    where: str | None
    format: str | None

    def __post_init__(self) -> None:
        if odd := [word for word in self.columns if not isinstance(word, str)]:
            raise DataError(f"{odd[0]!r} is no name of a column. Give each as text.")
        if not isinstance(self.options.get("occasions", ()), Iterable):
            raise DataError(f"occasions is {self.options['occasions']!r}. Give a list of columns, times or words.")
        if self.format is not None and self.format not in FORMATS:
            raise DataError(f"format is {self.format!r}. {choices(self.format, FORMATS)}")

    @property
    def named(self) -> list[str]:
        return [*self.groups, *self.covariates]

    @property
    def columns(self) -> list[Any]:
        names = {role: self.options[role] for role in _COLUMNS if role in self.options}
        parts = names.pop("time") if isinstance(names.get("time"), list | tuple) else []
        return [*names.values(), *parts, *self.named, *query_names(self.where)]

    def refuse_others(self, allowed: Sequence[str], layout: str) -> None:
        if unused := [name for name in self.options if name not in allowed]:
            raise DataError(
                f"These data were taken as {layout}, to which {unused[0]}= does not apply. {layouts.LAYOUTS}"
            )


def from_frame(frame: pd.DataFrame, request: Request) -> Reading:
    if request.format == "jolly":
        raise DataError("format='jolly' is for a file of text. For a frame, leave it out.")
    sheet = Sheet.of(frame)
    if request.format == "secr":
        return _from_secr(sheet, request)
    if request.format == RECOVERY and frame.index.name is not None:
        sheet = sheet.with_frame(sheet.frame.reset_index(allow_duplicates=True))
    if format := fate_tables.table_format(list(sheet.frame), request.format, request.options):
        return _from_fates(sheet, request, format)
    with fate_tables.hinting("\t".join(sheet.frame)):
        return _as_asked(_from_table(sheet, request), request)


def from_file(content: Grid | str, name: str, request: Request) -> Reading:
    text = content if isinstance(content, str) else ""
    if format := block_format(text, name, request.format):
        request.refuse_others((), layout := f"MARK's grouped format for {format} data")
        sheet, notes = parse_blocks(without_comments(text, name), name, format, request.levels, request.covariates)
        if request.groups and not request.levels:
            raise DataError(f"{name}: groups needs a name and a label for each group, as in groups={{'age': [...]}}.")
        sheet = selected(sheet, request.where)
        return Reading(sheet.frame, sheet.place, layout, notes=(*notes, *sheet.notes), format=format)
    if fate_tables.may_be_table(content, request.format, request.options):
        sheet = fate_tables.headed_fates(content, name, request.options)
        if format := fate_tables.table_format(list(sheet.frame), request.format, request.options):
            return _from_fates(sheet, request, format)
    with fate_tables.hinting(content):
        return _as_asked(_from_histories(content, name, request), request)


def _as_asked(found: Reading, request: Request) -> Reading:
    """Histories with two symbols an occasion come in the same layouts as plain ones."""
    if request.format not in FATE_FORMATS:
        return found
    if request.format == NEST or found.layout.startswith("one row a capture"):
        raise DataError(
            f"These data were taken as {found.layout}, to which format={request.format!r} does not apply. For "
            "histories with two symbols an occasion, pass format='live-dead'; for plain captures, leave format out."
        )
    return found._replace(occasions=Occasions([]), format=request.format)


def _from_fates(sheet: Sheet, request: Request, format: str) -> Reading:
    sheet = sheet.spelled_as([*request.columns, *["freq"] * ("freq" not in request.options)])
    sheet = with_column_as(selected(sheet, request.where), request.options.get("freq"), "freq", "freq")
    if format == RECOVERY and is_recovery_array(list(sheet.frame)):
        request.refuse_others((), "a recovery array")
        return from_recovery_array(sheet, request.named)
    more = {NEST: ("last_alive", "fate"), KNOWN_FATE: ("period", "fate"), RECOVERY: ("period", "fate")}[format]
    request.refuse_others(("id", "freq", "dayfirst", "start", "end", *more), f"{format} data with one row each")
    return fate_tables.from_fate_rows(sheet, format, request.options, request.named)


def _from_histories(content: Grid | str, name: str, request: Request) -> Reading:
    text = content if isinstance(content, str) else ""
    is_open = request.format is None and not {"history", "id", "time"} & set(request.options)
    if request.format == "secr" or (is_open and is_secr(text)):
        return _from_secr(capture_sheet(content, name, request.named), request)
    if request.format == "jolly" or (is_open and is_jolly(text)):
        if not text:
            raise DataError(f"{name} is a workbook, but format='jolly' is for a file of text. Leave it out.")
        request.refuse_others((), "program JOLLY's input")
        sheet, occasions = parse_jolly(text, name)
        return _from_counted(without_totals(sheet, ["ch"]), request, "program JOLLY's input")._replace(
            occasions=occasions, may_be_live_dead=False
        )
    keys = _header_keys(request.options)
    if isinstance(content, str):
        top = "\n".join(text.split("\n", LONGEST_TITLE)[:LONGEST_TITLE])
        uncommented = re.sub(r"(?s)/\*.*?(\*/|\Z)", " ", top)
        words = re.split(r'[\s,;|"]+', uncommented.casefold())
        is_headed = layouts.has_headed_line(uncommented)
        if {"ch", *keys}.isdisjoint(words) and not is_headed and is_inp(text):
            return _from_inp(text, name, request)
        if text.lstrip().startswith("/*") or is_headed:
            text = without_comments(text, name)
        if is_headed:
            text = re.sub(r"(?m)^[ \t]*[#%].*|[ \t][#%] .*", "", text)
        content = text_grid(text, name, keys or layouts.HISTORY_NAMES)
    sheet, implied = layouts.capture_table(content, keys, request.options.get("freq"))
    request = replace(
        request,
        options=({"occasions": implied["occasions"]} if implied.get("occasions") else {}) | request.options,
        groups=[*request.groups, *implied.get("labels", [])],
        covariates=[*request.covariates, *implied.get("covariates", [])],
    )
    return _from_table(sheet, request)


def _header_keys(options: dict[str, Any]) -> list[str]:
    """The names by which to find the header."""
    key: Any = next((options[role] for role in ("history", "time", "id") if role in options), [])
    names = [key] if isinstance(key, str) else [*key[:1], ",".join(key), ", ".join(key)]
    return [name.strip().casefold() for name in names if name]


def _from_inp(text: str, name: str, request: Request) -> Reading:
    request.refuse_others((), "a .inp file")
    if request.groups and not request.levels:
        raise DataError(
            f"{name} is a .inp file, so groups needs a name and a level for each column of frequencies, as in "
            "groups={'sex': ['Male', 'Female']} (on the command line: --groups sex=Male,Female)."
        )
    sheet = parse_inp(text := without_comments(text, name), name, request.levels, request.covariates)
    # Most files have no letter, and so no label of a total to look for.
    sheet = without_totals(sheet, ["ch"]) if any(letter in text for letter in string.ascii_letters) else sheet
    return _from_counted(sheet, request, "a MARK .inp file")


def _from_counted(sheet: Sheet, request: Request, layout: str) -> Reading:
    sheet = selected(sheet, request.where)
    return Reading(sheet.frame, sheet.place, layout, notes=sheet.notes)


def _from_secr(sheet: Sheet, request: Request) -> Reading:
    request.refuse_others(("occasions", "missing_ids", "lost"), "secr's captures")
    sheet = selected(sheet.spelled_as(request.columns), request.where)
    return from_secr(sheet, request.named, *map(request.options.get, ("occasions", "missing_ids", "lost")))


def _from_table(sheet: Sheet, request: Request) -> Reading:
    options = request.options
    sheet = sheet.spelled_as([*request.columns, *["freq"] * ("freq" not in options)])
    for role in ("history", "id"):
        sheet.require_columns([options[role]] if role in options else [], role)
    # At many sites, the rows that a query leaves out still show when a site was worked.
    early, late = (None, request.where) if options.get("site") else (request.where, None)
    sheet = with_column_as(selected(sheet, early), options.get("freq"), "freq", "freq")
    table, id = sheet.frame, options.get("id")
    animals = Animals(request.named, id, options.get("missing_ids"))
    is_long = any(name in options for name in _OF_RECORDS) or layouts.lists_times(table, id, options.get("occasions"))
    history = options.get("history") or layouts.history_column(table, by_content=False)
    is_wide = not is_long and ("occasions" in options or (not history and occasion_series(table, request.named)))
    if not (is_long or is_wide) and (history := history or layouts.history_column(table, by_content=True)):
        request.refuse_others(("history", "id", "freq", "missing_ids"), "a column of histories")
        sheet.require_sound([history] if history in sheet.repeated_names else [])
        if history != "ch":
            sheet = (
                sheet.with_frame(table.assign(ch=table[history])) if "ch" in table else sheet.renamed({history: "ch"})
            )
        return from_history_column(sheet, animals, f"histories in the column {history}")
    if not is_wide and (
        columns := layouts.record_columns(
            table.drop(columns=[options.get("site")], errors="ignore"), id, options.get("time")
        )
    ):
        request.refuse_others(("id", *_OF_RECORDS, "occasions", "dayfirst", "missing_ids"), "one row a capture")
        roles: dict[str, Any] = options | {"id": columns[0], "time": columns[1]}
        return from_capture_rows(sheet, Records(**roles), request.named, late)
    request.refuse_others(("id", "occasions", "blank", "dayfirst", "freq", "missing_ids"), "one column an occasion")
    chosen, blank, dayfirst = map(options.get, ("occasions", "blank", "dayfirst"))
    if request.format in (LIVE_DEAD, KNOWN_FATE, RECOVERY):
        chosen = chosen or paired_columns(table, request.named)
    found = from_occasion_columns(sheet, animals, chosen, blank, dayfirst, layouts.LAYOUTS)
    if not is_wide:
        warn(
            f"The headers name no series, so {listing(found.occasions.names, 30)} are taken as the occasions, since "
            "they hold 0 and 1. Confirm them with occasions=[...].",
            DataWarning,
        )
    return found
