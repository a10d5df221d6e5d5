"""From the parameters that formulas describe to the values that the terms of capture histories take.

Those are `survival` and `growth` over each whole interval; `capture`, the chance for an unmarked animal at each time;
and `recapture`, that for a marked one from the second time on. With a trap response, the strata of `recapture` are
those of the animals that were missed last time, and then of those that were caught.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddml.arrays import Array
from ddml.core.parts import Transform
from ddml.design.design import Reals
from ddml.likelihoods.terms import over_intervals


@dataclass(frozen=True, eq=False)
class OverIntervals(Transform):
    """Rates per unit of time, compounded. `sources` gives the parameter behind each value that it makes."""

    sources: Mapping[str, str]
    intervals: Array

    def forward(self, reals: Reals) -> Reals:
        if self._are_units:
            return {name: reals[source] for name, source in self.sources.items()}
        return {name: over_intervals(reals[source], self.intervals)[0] for name, source in self.sources.items()}

    def backward(self, reals: Reals, made: Reals, gradient: Reals) -> Reals:
        pulled = {self.sources[name]: slope for name, slope in gradient.items()}
        if self._are_units:
            return pulled
        return {name: slope * over_intervals(reals[name], self.intervals)[1] for name, slope in pulled.items()}

    @cached_property
    def _are_units(self) -> bool:
        return bool((self.intervals == 1).all())


class Recapture(Transform):
    """`p` describes marked animals alone."""

    def forward(self, reals: Reals) -> Reals:
        return {"recapture": reals["p"]}

    def backward(self, reals: Reals, made: Reals, gradient: Reals) -> Reals:
        return {"p": gradient["recapture"]}


@dataclass(frozen=True)
class Capture(Transform):
    """`p` describes all animals. With a trap response, an unmarked one counts as one that was missed."""

    has_trap: bool = False

    def forward(self, reals: Reals) -> Reals:
        p = reals["p"]
        return {"capture": p[..., : p.shape[2] // 2] if self.has_trap else p, "recapture": p[:, 1:]}

    def backward(self, reals: Reals, made: Reals, gradient: Reals) -> Reals:
        d_p = np.zeros_like(reals["p"], order="C" if 0 in reals["p"].strides else "K")
        d_p[..., : made["capture"].shape[2]] = gradient.get("capture", 0.0)
        d_p[:, 1:] += gradient.get("recapture", 0.0)
        return {"p": d_p}


class ReverseTime(Transform):
    """Seniority is survival, when time runs backward (Pradel 1996)."""

    def forward(self, reals: Reals) -> Reals:
        return {name: reals[name][:, ::-1] for name in ("survival", "recapture")}

    def backward(self, reals: Reals, made: Reals, gradient: Reals) -> Reals:
        return self.forward(gradient)
