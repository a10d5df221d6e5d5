"""MARK's grouped formats, in which a statement such as 'recovery matrix group=1;' heads the records of each group."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.reading.fate_tables import NEST_COLUMNS, watched_texts
from ddml.data.reading.recovery_arrays import recovery_rows
from ddml.data.sheet import KNOWN_FATE, LIVE_DEAD, NEST, RECOVERY, Sheet
from ddml.errors import DataError, listing

_FORMATS = {"known": KNOWN_FATE, "recovery": RECOVERY, "nest": NEST}
_HEAD = re.compile(r"(?i)\b(known\s+fates?|recovery\s+matrix|nest\s+survival)(?:\s+group\s*=\s*([0-9]+))?\s*;")
_LABEL = re.compile(r"(?is)glabel\s*\(\s*([0-9]+)\s*\)\s*=\s*(.+)")
_COMMENT = re.compile(r"(?s)/\*.*?(\*/|\Z)")
_BARE_NEST = re.compile(r"\s*(-?[0-9]+\s+){3}[01]\s+[0-9]+(\s+[-+.0-9eE]+)*\s*;")
_SAMPLE = 20_000


class Record(NamedTuple):
    line: int
    numbers: Array


def block_format(text: str, name: str, asked: str | None) -> str | None:
    """The format that a statement near the top names. Nests may do without one if the user names it."""
    top = _COMMENT.sub(" ", text[:_SAMPLE])
    head = _HEAD.search(top)
    # A title in a table with semicolons may say the same.
    if head is None or not (head[2] or re.match(r"\s*[0-9]+\s+[0-9]", top[head.end() :])):
        return NEST if asked == NEST and _BARE_NEST.match(top) else None
    format = _FORMATS[head[1].split()[0].lower()]
    if asked not in (None, format) and (asked != LIVE_DEAD or format == NEST):
        raise DataError(
            f"{name} has the statement {' '.join(head[0].split())!r}, so pass format={format!r}, not {asked!r}."
        )
    return format


def parse_blocks(
    text: str, name: str, format: str, groups: Mapping[str, Sequence[Any]], covariates: Sequence[str]
) -> tuple[Sheet, list[str]]:
    """The rows, indexed by their lines, and notes. `text` has no comments."""
    blocks, titles = _blocks(text, name, format)
    if covariates and format != NEST:
        raise DataError(f"{name} holds counts of animals, and so no covariates. Leave covariates out.")
    if format == NEST:
        frames = [_nests(records, name, covariates) for records in blocks.values()]
    else:
        frames = [(_watched if format == KNOWN_FATE else _recovered)(records, name) for records in blocks.values()]
        if len(lengths := {len(frame["ch"].iloc[0]) // 2 for frame in frames}) > 1:
            raise DataError(f"{name}: the groups have {listing(sorted(lengths))} intervals. Give all the same number.")
    labels = _group_labels(groups, titles, list(blocks), name)
    frame = pd.concat([frame.assign(**levels) for frame, levels in zip(frames, labels, strict=True)])
    frame = frame.astype(dict.fromkeys(labels[0], "category")) if labels[0] and not groups else frame
    notes = [
        "The file counts animals by interval, so their number is the least possible, and age and cohort mean nothing"
    ]
    return Sheet(frame, lambda line: f"{name}, line {line}"), notes * (format == KNOWN_FATE)


def _blocks(text: str, name: str, format: str) -> tuple[dict[int, list[Record]], dict[int, str]]:
    """Each group's records, and any labels that the file gives the groups."""
    blocks, titles, group, line = dict[int, list[Record]](), {}, 1, 1
    for statement in text.split(";"):
        start = line + statement.count("\n", 0, len(statement) - len(statement.lstrip()))
        line, words = line + statement.count("\n"), statement.strip()
        if head := _HEAD.fullmatch(f"{words};"):
            group = int(head[2] or 1)
            if group in blocks or _FORMATS[head[1].split()[0].lower()] != format:
                raise DataError(f"{name}, line {start}: this group repeats another, or is of another kind. Correct it.")
            blocks[group] = []
        elif title := _LABEL.fullmatch(words):
            titles[int(title[1])] = title[2].strip()
        elif words:
            try:
                numbers = np.array(words.split(), dtype=float)
            except ValueError:
                numbers = np.array([np.nan])
            if not np.isfinite(numbers).all():
                raise DataError(
                    f"{name}, line {start}: expected numbers and a ';', but found {' '.join(words.split())[:60]!r}. "
                    "Put any other text between /* and */."
                )
            blocks.setdefault(group, []).append(Record(start, numbers))
    if empty := [group for group, records in blocks.items() if not records]:
        raise DataError(f"{name}: group {empty[0]} has no records. Add them, or remove its statement.")
    return dict(sorted(blocks.items())), titles


def _group_labels(
    groups: Mapping[str, Sequence[Any]], titles: dict[int, str], numbers: list[int], name: str
) -> list[dict[str, Any]]:
    if not groups:
        return [{"group": titles.get(number, number)} if len(numbers) > 1 else {} for number in numbers]
    is_listed = {len(levels) for levels in groups.values()} == {len(numbers)}
    labels = list(zip(*groups.values(), strict=True) if is_listed else itertools.product(*groups.values()))
    if len(labels) != len(numbers):
        raise DataError(f"{name} has {len(numbers)} group(s), but groups names {len(labels)}. Give a label for each.")
    return [dict(zip(groups, levels, strict=True)) for levels in labels]


def _table(records: list[Record], width: int, n_whole: int, name: str, wanted: str) -> Array:
    for line, numbers in records:
        if len(numbers) != width or np.any(numbers[:n_whole] % 1) or np.any(np.abs(numbers[:n_whole]) > 1e12):
            raise DataError(f"{name}, line {line}: this record is {listing(numbers)}, but should be {wanted}")
    return np.array([numbers for _, numbers in records])


def _nests(records: list[Record], name: str, covariates: Sequence[str]) -> pd.DataFrame:
    own, n_further = [*NEST_COLUMNS, "freq"], len(records[0].numbers) - 5
    if len({"ch", *own, *covariates}) < 6 + len(covariates):
        raise DataError(f"The covariates need different names, other than {listing(own)}.")
    names = [f"x{number + 1}" for number in range(n_further)]
    cure = f"Name the further numbers, as in covariates={names}." if names and n_further != len(covariates) else ""
    wanted = f"three whole days, a fate, a frequency and {len(covariates)} covariate(s). "
    wanted += cure or "Look for a missing number or ';'."
    table = _table(records, 5 + len(covariates), 5, name, wanted)
    return pd.DataFrame(table, [line for line, _ in records], [*own, *covariates]).astype(dict.fromkeys(own, int))


def _recovered(records: list[Record], name: str) -> pd.DataFrame:
    *rows, (line, released) = records
    if len(released) != len(rows):
        raise DataError(
            f"{name}, line {line}: the last record of a matrix gives the number released for each of its {len(rows)} "
            f"row(s), but has {len(released)}. Look for a missing record or ';'."
        )
    frame = recovery_rows([row.numbers for row in rows], released, lambda row: f"{name}, line {rows[row].line}")
    return frame.set_axis([rows[row].line for row in frame.index])


def _watched(records: list[Record], name: str) -> pd.DataFrame:
    """Histories that give these counts, with animals added and censored only where the counts demand it."""
    table = _table(records, 2, 2, name, "the number watched through an interval, and how many died.").astype(int)
    rows, present = [], np.zeros(len(table), dtype=int)

    def end(n_animals: int, stop: int, has_died: bool) -> None:
        for start in np.flatnonzero(present):
            if taken := min(n_animals, present[start]):
                rows.append((start, stop, has_died, taken))
                present[start], n_animals = present[start] - taken, n_animals - taken

    for interval, (watched, died) in enumerate(table):
        if not 0 <= died <= watched:
            raise DataError(f"{name}, line {records[interval].line}: {died} of {watched} cannot die. Correct it.")
        end(max(present.sum() - watched, 0), interval, False)
        present[interval] = watched - present.sum()
        end(died, interval + 1, True)
    end(present.sum(), len(table), False)
    if not rows:
        raise DataError(f"{name}, line {records[0].line}: this group has no animal. Remove it.")
    starts, stops, deaths, freq = np.array(rows).T
    texts = watched_texts(starts, stops, deaths > 0, len(table))
    return pd.DataFrame({"ch": texts, "freq": freq}, [records[stop - 1].line for stop in stops])
