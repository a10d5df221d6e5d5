"""MARK's live-dead histories, which give each occasion two symbols: caught alive, and then found dead."""

import numpy as np

from ddml.arrays import Array
from ddml.errors import DataWarning, warn

NO_MODEL = "ddml has no model for live-dead, recovery or known-fate data."
_LEAST_EVIDENCE, _SAMPLE = 8, 2000


def warn_of_live_dead(symbols: Array, freq: Array) -> None:
    n_symbols = symbols.shape[1]
    if n_symbols % 2 or n_symbols < 4:
        return
    step = len(symbols) // _SAMPLE + 1
    if _look_paired(symbols[::step], np.abs(freq[::step])):
        warn(
            f"These look like live-dead histories of {n_symbols // 2} occasions, with a pair of symbols for each: no "
            "animal starts on the second of a pair, and none is seen after a 1 there. They are read as "
            f"{n_symbols} occasions of live captures, so if they are live-dead, every estimate will be wrong. "
            f"{NO_MODEL} If they are plain histories, confirm that by passing their {n_symbols - 1} intervals, as in "
            f"intervals=[1] * {n_symbols - 1} (on the command line: --intervals).",
            DataWarning,
        )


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
