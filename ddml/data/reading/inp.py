"""MARK's .inp format."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.errors import DataError, DataWarning, listing, warn

_COMMENT = re.compile(r"/\*.*?(\*/|\Z)", re.DOTALL)
_WORD = re.compile(r";|[^\s;]+")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_LAYOUTS = "ddml reads MARK .inp files, and tables whose header has a column called 'ch'."


def without_comments(text: str, name: str) -> str:
    """Blank out /* */ comments, and keep the line numbers."""

    def blank(comment: re.Match[str]) -> str:
        if not comment[1]:
            line = text.count("\n", 0, comment.start()) + 1
            raise DataError(f"{name}, line {line}: this comment is never closed. End it with */.")
        return " " + "\n" * comment[0].count("\n")

    return _COMMENT.sub(blank, text)


def parse_inp(
    text: str, name: str, groups: Mapping[str, Sequence[Any]], covariates: Sequence[str]
) -> tuple[pd.DataFrame, Array]:
    """A row for each history and group that has animals, and the line each came from."""
    records = list(_records(text))
    if not records:
        raise DataError(f"{name} holds no capture history. {_LAYOUTS}")
    numbers = _numbers(records, name)
    labels = _group_labels(groups, covariates, numbers, name)
    freq = numbers[:, : len(labels)]
    rows, columns = np.nonzero(freq)
    if not rows.size:
        raise DataError(f"{name}: every frequency is 0, so it holds no animal.")
    # Files that list every possible history have no covariates, so here a 0 suggests a group misread as one.
    if covariates and (idle := np.flatnonzero(~freq.any(axis=1))).size:
        warn(
            f"{name}: {idle.size} record(s), from line {records[idle[0]][0]} on, have a frequency of 0 and are left "
            f"out. Check that {covariates[0]!r} is not a group's column of frequencies. {_likeliest_options(numbers)}",
            DataWarning,
        )
    for empty in np.flatnonzero(~freq.any(axis=0)):
        warn(f"{name}: the group {listing(labels[empty])} has no animals, and is left out.", DataWarning)
    frame = pd.DataFrame({"ch": [records[row][1][0] for row in rows], "freq": freq[rows, columns]})
    for position, group in enumerate(groups):
        frame[group] = [labels[column][position] for column in columns]
    for position, covariate in enumerate(covariates):
        frame[covariate] = numbers[rows, len(labels) + position]
    return frame, np.array([line for line, _ in records])[rows]


def _records(text: str) -> Iterator[tuple[int, list[str]]]:
    """Each record's first line and words. A file with no semicolon at all has a record a line."""
    line_end = "" if ";" in text else ";"
    words: list[str] = []
    start = 0
    for number, line in enumerate((text + ";").split("\n"), start=1):
        for word in _WORD.findall(line + line_end):
            if word != ";":
                start = start if words else number
                words.append(word)
            elif words:
                yield start, words
                words = []


def _numbers(records: list[tuple[int, list[str]]], name: str) -> Array:
    first_line, first = records[0]
    if len(first) == 1 or not all(map(_NUMBER.fullmatch, first[1:2])):
        raise DataError(
            f"{name}, line {first_line}: expected a history and its frequency, as in '0110 1;', but found "
            f"{' '.join(first)[:60]!r}. {_LAYOUTS} In a .inp file, put titles between /* and */. For a table "
            "with one column an occasion, use Histories.from_matrix."
        )
    usual = int(np.bincount([len(words) for _, words in records]).argmax())
    for line, words in records:
        if len(words) != usual:
            raise DataError(
                f"{name}, line {line}: this record has {len(words) - 1} number(s) after its history, but most "
                f"have {usual - 1}. Look for a missing number or a missing ';'."
            )
        for word in words[1:]:
            if not _NUMBER.fullmatch(word):
                raise DataError(
                    f"{name}, line {line}: {word!r} is not a number. Frequencies and covariates are numbers "
                    "with a decimal point, and a .inp file allows no missing values."
                )
    return np.array([words[1:] for _, words in records], dtype=float)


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
