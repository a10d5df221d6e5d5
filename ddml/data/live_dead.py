"""MARK's live-dead histories, which give each occasion two symbols: caught alive, and then found dead."""

from typing import Any, NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.data.checks import Place
from ddml.errors import DataError, DataWarning, warn

AS_LIVE_DEAD = "pass format='live-dead' (on the command line: --format live-dead)"
DEAD, RESIGHTED = 1, 2
_AS_PLAIN = "If these are plain capture histories, leave format out, and use a model such as CJS."
_LEAST_EVIDENCE, _SAMPLE = 8, 2000


class Pairs(NamedTuple):
    """By (row, occasion): whether an animal was caught, and whether it was then found DEAD or RESIGHTED."""

    alive: Array
    after: Array

    @classmethod
    def of(cls, symbols: Array) -> "Pairs":
        after = symbols[:, 1::2]
        return cls(symbols[:, ::2] == ord("1"), np.where(after == ord("."), 0, after - ord("0")).astype(np.uint8))

    @property
    def first(self) -> Array:
        return self.alive.argmax(axis=1)

    @property
    def last(self) -> Array:
        """The last occasion with a capture, or with news after it."""
        return self.alive.shape[1] - 1 - (self.alive | (self.after > 0))[:, ::-1].argmax(axis=1)

    @property
    def ending(self) -> Array:
        """That news, or 0."""
        return self.after[np.arange(len(self.after)), self.last]

    def symbols(self) -> Array:
        return np.stack([self.alive, self.after], axis=2).reshape(len(self.alive), -1).astype(np.uint8) + ord("0")


def refusals(symbols: Array, freq: Array, place: Place) -> dict[str, str]:
    """Histories that no model could give are an error. For each model that some others rule out, the first of them."""

    def fault(is_faulty: Array, problem: str) -> str | None:
        rows = np.flatnonzero(is_faulty & (freq != 0))
        more = f" {len(rows) - 1} more row(s) are like it." * (len(rows) > 1)
        return (
            f"{place(rows[0])}: the history {symbols[rows[0]].tobytes().decode()} {problem}.{more}"
            if rows.size
            else None
        )

    if symbols.shape[1] % 2:
        raise DataError(
            f"{place(0)}: the history has {symbols.shape[1]} symbols, but a live-dead history has two for each "
            f"occasion. {_AS_PLAIN}"
        )
    pairs, first, second = Pairs.of(symbols), symbols[:, ::2], symbols[:, 1::2]
    deaths, is_marked = np.cumsum(pairs.after == DEAD, axis=1), np.logical_or.accumulate(pairs.alive, axis=1)
    is_strange = ~np.isin(first, list(b"01.")) | ~np.isin(second, list(b"012."))
    has_later = (deaths[:, :-1] > 0) & (pairs.alive | (pairs.after > 0))[:, 1:]
    impossible: dict[str, Any] = {
        "has a pair that is not 0 or 1 followed by 0, 1 or 2": is_strange.any(axis=1),
        "has a report of an animal that was not yet released": ((pairs.after > 0) & ~is_marked).any(axis=1),
        "has two deaths": deaths[:, -1] > 1,
        "has the animal alive after its death": has_later.any(axis=1),
        "has a report after the last capture, but its negative freq says that the animal was not released": (freq < 0)
        & (pairs.ending > 0),
    }
    for problem, is_faulty in impossible.items():
        if text := fault(is_faulty, problem):
            raise DataError(f"{text} Correct it. {_AS_PLAIN}")
    resighted = fault((pairs.after == RESIGHTED).any(axis=1), "has a 2, which is a resighting")
    unsought = fault(((second == ord(".")) & is_marked).any(axis=1), "has a dot in the second place of a pair")
    unwatched = fault(((pairs.after == DEAD) & ~pairs.alive).any(axis=1), "has a death in an unwatched interval")
    recaptured = fault(pairs.alive.sum(axis=1) > 1, "has a second live capture")
    lost = fault(freq < 0, "has a negative freq")
    resighted = resighted and f"{resighted} Use BarkerResight."
    unsought = unsought and f"{unsought} Write 0 there, and fix the chance of a report at 0 when none could be made."
    found = {
        "KnownFate": resighted
        or (unwatched and f"{unwatched} Write 11 if the animal was watched, or else use Recovery or LiveDead.")
        or (lost and f"{lost} Make it positive: the pairs 00 already say that an animal is no longer watched."),
        "Recovery": resighted
        or (recaptured and f"{recaptured} Use LiveDead, or KnownFate for radio tags.")
        or unsought,
        "LiveDead": resighted or unsought,
        "BarkerResight": unsought,
    }
    return {model: text for model, text in found.items() if text}


def warn_of_live_dead(symbols: Array, freq: Array) -> None:
    if look_live_dead(symbols, freq):
        n_symbols = symbols.shape[1]
        warn(
            f"These look like live-dead histories of {n_symbols // 2} occasions, with a pair of symbols for each: no "
            "animal starts on the second of a pair, and none is seen after a 1 there. They are read as "
            f"{n_symbols} occasions of live captures, so if they are live-dead, every estimate will be wrong: "
            f"{AS_LIVE_DEAD} to ddml.read. If they are plain histories, confirm that by passing their "
            f"{n_symbols - 1} intervals, as in intervals=[1] * {n_symbols - 1} (on the command line: --intervals).",
            DataWarning,
        )


def look_live_dead(symbols: Array, freq: Array) -> bool:
    step, n_symbols = len(symbols) // _SAMPLE + 1, symbols.shape[1]
    return n_symbols % 2 == 0 and n_symbols >= 4 and _look_paired(symbols[::step], np.abs(freq[::step]))


def _look_paired(symbols: Array, animals: Array) -> bool:
    seen = (symbols != ord("0")) & (symbols != ord("."))
    first, last = seen.argmax(axis=1), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    # In Barker's form a 2 in second place is a resighting, which an animal outlives.
    dead = symbols[:, 1::2] == ord("1")
    died, death = dead.any(axis=1), 2 * dead.argmax(axis=1) + 1
    impossible = (first % 2 == 1) | (died & (last > death))
    # Each of these animals could have broken the pattern, were the histories plain.
    telling = ~impossible & ((first > 0) | (died & (death < seen.shape[1] - 1)))
    if not died.any():
        if seen.shape[1] < 8 or np.any(symbols[:, 1::2] != ord("0")):
            return False
        telling |= seen.sum(axis=1) > 1
    # A real file may hold a slip or two.
    return bool(animals[telling].sum() >= _LEAST_EVIDENCE + 30 * animals[impossible].sum())
