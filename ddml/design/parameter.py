"""What a model declares about each of its parameters."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ddml.arrays import Array
from ddml.design.links import LINKS

_OCCASIONS = {"start": slice(0, -1), "end": slice(1, None), "occasion": slice(None), "none": slice(0, 1)}


@dataclass(frozen=True)
class Parameter:
    """`timing` says what `time` means for it: each interval's start or end, each occasion, or nothing.

    `links` lists those allowed, the default first. A rate per unit of time either compounds over an
    interval, as survival does, or adds up, as recruitment does. A chance of detection is 0 at a dot.
    """

    name: str
    timing: Literal["start", "end", "occasion", "none"]
    is_chance: bool = True
    per_time: Literal["compounds", "adds"] | None = None
    links: tuple[str, ...] = tuple(LINKS)
    is_detection: bool = False
    is_signed: bool = False
    is_relative: bool = False  # only its differences matter, so it has no intercept
    is_move: bool = False  # its chances compete over the last of its variants, and not over time

    def occasions(self, n_occasions: int) -> Array:
        return np.arange(n_occasions)[_OCCASIONS[self.timing]]


POSITIVE_LINKS = ("log", *(name for name in LINKS if name != "log"))

BOUNDED_LINKS = ("logit", "sin", "cloglog")
PHI = Parameter("phi", "start", per_time="compounds")
P = Parameter("p", "occasion", is_detection=True)
GAMMA = Parameter("gamma", "start", per_time="compounds")
LAM = Parameter("lam", "start", is_chance=False, per_time="compounds", links=POSITIVE_LINKS)
PI = Parameter("pi", "none", links=("logit", "sin"))
F = Parameter("f", "start", is_chance=False, per_time="adds", links=POSITIVE_LINKS)
