"""MARK's .inp format."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.cells import Cells, history_series
from ddml.data.checks import Place
from ddml.data.reading.grid import LONGEST_TITLE
from ddml.data.reading.layouts import LAYOUTS
from ddml.data.sheet import Sheet
from ddml.data.spellings import doubt_thousands
from ddml.errors import DataError, DataWarning, listing, warn

_COMMENT = re.compile(r"/\*.*?(\*/|\Z)", re.DOTALL)
_START = re.compile(r"[^\s;][^;]*")
_RECORD = re.compile(r"\s*(?=[A-Za-z]*[0-9.]|[A-Z]+\s)[0-9A-Za-z.]{2,}(\s+[-+.0-9][-+.0-9eE]*)+\s*(;.*)?")
_ENDED = re.compile(r"\s[-+.0-9]+\s*;")
_SPANNING = re.compile(r"\s*[0-9A-Za-z.]{2,}(\s+[-+.0-9][-+.0-9eE]*)+\s*;(\s|$)")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def without_comments(text: str, name: str) -> str:
    """Blank out /* */ comments, and keep the line numbers."""

    def blank(comment: re.Match[str]) -> str:
        if not comment[1]:
            line = text.count("\n", 0, comment.start()) + 1
            raise DataError(f"{name}, line {line}: this comment is never closed. End it with */.")
        return " " + "\n" * comment[0].count("\n")

    return _COMMENT.sub(blank, text)


def is_inp(text: str) -> bool:
    """Whether a line near the top starts with a history and a number, with only spaces between."""
    top = _COMMENT.sub(" ", text[:200_000]).split("\n")
    lines = [line for line in top if line.strip()][:LONGEST_TITLE]
    has_semicolons = any(_ENDED.search(line) for line in lines)
    return any(map(_RECORD.fullmatch, lines[: None if has_semicolons else 1])) or bool(_SPANNING.match(" ".join(lines)))


def parse_inp(text: str, name: str, groups: Mapping[str, Sequence[Any]], covariates: Sequence[str]) -> Sheet:
    """A row for each history and group that has animals."""
    # A file with no semicolon at all has a record a line.
    text = text + ";" if ";" in text else text.replace("\n", ";\n") + ";"

    def line_of(record: int) -> int:
        start = next(itertools.islice(_START.finditer(text), record, None)).start()
        return text.count("\n", 0, start) + 1

    def place(record: int) -> str:
        return f"{name}, line {line_of(record)}"

    histories, numbers, words = _records(text, place)
    labels = _group_labels(groups, covariates, numbers, name)
    for position, title in enumerate([*["freq"] * len(labels), *covariates]):
        doubt_thousands(title, words.rows(slice(position, None, numbers.shape[1])), place)
    freq = numbers[:, : len(labels)]
    rows, columns = np.nonzero(freq)
    if not rows.size:
        raise DataError(f"{name}: every frequency is 0, so it holds no animal.")
    # Files that list every possible history have no covariates, so here a 0 suggests a group misread as one.
    if covariates and (idle := np.flatnonzero(~freq.any(axis=1))).size:
        warn(
            f"{name}: {idle.size} record(s), from line {line_of(idle[0])} on, have a frequency of 0 and are left "
            f"out. Check that {covariates[0]!r} is not a group's column of frequencies. {_likeliest_options(numbers)}",
            DataWarning,
        )
    for empty in np.flatnonzero(~freq.any(axis=0)):
        warn(f"{name}: the group {listing(labels[empty])} has no animals, and is left out.", DataWarning)
    frame = pd.DataFrame({"ch": history_series(histories[rows]), "freq": freq[rows, columns]})
    for position, group in enumerate(groups):
        frame[group] = pd.Series([levels[position] for levels in labels]).iloc[columns].to_numpy()
    for position, covariate in enumerate(covariates):
        frame[covariate] = numbers[rows, len(labels) + position]
    return Sheet(frame, lambda row: f"{name}, line {line_of(rows[row])}")


def _records(text: str, place: Place) -> tuple[Array, Array, Cells]:
    """Each record's history and its numbers, and the numbers as they were written."""
    words = np.fromiter(text.replace(";", " ; ").split(), dtype=object)
    ends = np.flatnonzero(words == ";")
    sizes = np.diff(ends, prepend=-1) - 1
    words, sizes = np.delete(words, ends), sizes[sizes > 0]
    if sizes[0] == 1 or not _NUMBER.fullmatch(words[1]):
        raise DataError(
            f"{place(0)}: expected a history and its frequency, as in '0110 1;', but found "
            f"{' '.join(words[: sizes[0]])[:60]!r}. In a .inp file, put titles between /* and */. {LAYOUTS}"
        )
    usual = int(np.bincount(sizes).argmax())
    if (odd := np.flatnonzero(sizes != usual)).size:
        raise DataError(
            f"{place(odd[0])}: this record has {sizes[odd[0]] - 1} number(s) after its history, but most "
            f"have {usual - 1}. Look for a missing number or a missing ';'."
        )
    table = words.reshape(-1, usual)
    cells = Cells.of(table[:, 1:].ravel())
    if (bad := cells.first_row(lambda word: not _NUMBER.fullmatch(word) or math.isinf(float(word)))) is not None:
        raise DataError(
            f"{place(bad // (usual - 1))}: {cells.text(bad)!r} is not a number. Frequencies and covariates are numbers "
            "with a decimal point, and a .inp file allows no missing values."
        )
    return table[:, 0], cells.spread(cells.texts, float).reshape(len(table), -1), cells


def _group_labels(
    groups: Mapping[str, Sequence[Any]], covariates: Sequence[str], numbers: Array, name: str
) -> list[tuple[Any, ...]]:
    """The levels that belong to each column of frequencies."""
    names = ["ch", "freq", *groups, *covariates]
    if len(set(names)) < len(names):
        raise DataError(f"Groups and covariates need different names, other than 'ch' and 'freq': {names[2:]}.")
    n_groups = numbers.shape[1] - len(covariates)
    sizes = [len(levels) for levels in groups.values()]
    if set(sizes) == {n_groups}:
        return list(zip(*groups.values(), strict=True))
    if math.prod(sizes) == n_groups:
        return list(itertools.product(*groups.values()))
    given = (
        f"but groups and covariates account for {math.prod(sizes) + len(covariates)}"
        if groups or covariates
        else "and a .inp file does not say which are frequencies of groups and which are covariates"
    )
    raise DataError(
        f"{name} has {numbers.shape[1]} number(s) after each history, {given}. {_likeliest_options(numbers)}"
    )


def _likeliest_options(numbers: Array) -> str:
    """Frequencies are whole, and leave no record without an animal."""
    n_whole = int(np.cumprod(np.all(numbers == np.round(numbers), axis=0)).sum())
    covered = [n for n in range(1, n_whole + 1) if numbers[:, :n].any(axis=1).all()]
    n_groups = covered[0] if covered else max(n_whole, 1)
    levels = [f"g{index + 1}" for index in range(n_groups)]
    names = [f"x{index + 1}" for index in range(numbers.shape[1] - n_groups)]
    options, flags = [], []
    if n_groups > 1:
        options.append(f"groups={ {'group': levels} }")
        flags.append(f"--groups group={','.join(levels)}")
    if names:
        options.append(f"covariates={names}")
        flags.append(f"--covariates {','.join(names)}")
    if not options:
        return "Leave out groups and covariates."
    return f"Most likely you need {', '.join(options)} (on the command line: {' '.join(flags)}), with your own names."
