"""The primary periods of a robust design, which intervals of 0 make."""

import numpy as np

from ddml.arrays import Array


def period_slots(intervals: Array) -> Array:
    """The occasion at each (period, place within it), or -1 beyond the period's end."""
    period = np.append(0, np.cumsum(intervals > 0))
    place = np.arange(len(period)) - np.searchsorted(period, period)
    slots = np.full((period[-1] + 1, place.max() + 1), -1)
    slots[period, place] = np.arange(len(period))
    return slots


def by_period(values: Array, slots: Array) -> Array:
    """Values by (row, occasion), as (row, period, place), with 0 beyond a period's end."""
    return values[:, slots] * (slots >= 0)


def collapsed(symbols: Array, caught: Array, intervals: Array) -> tuple[Array, Array]:
    """The first state in each period, or 0; and whether the animal was not sought in it at all."""
    slots = period_slots(intervals)
    states = by_period(symbols * caught, slots)
    first = np.take_along_axis(states, (states > 0).argmax(axis=2)[..., None], axis=2)[..., 0]
    return first, by_period(symbols != ord("."), slots).sum(axis=2) == 0
