"""Animals that differ for life in ways that are not recorded: two classes, or the nodes of a quadrature.

These transforms put the classes in the batch axis, so that every later part serves a mixture as it serves one class.
They add `shares`, by (batch, class, stratum).
"""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import autograd.numpy as anp
import numpy as np

from ddml.arrays import Array
from ddml.core.parts import Transform
from ddml.design.block import Block
from ddml.design.design import Design, Reals
from ddml.design.strata import MIXTURE

# The trapezoid rule on a normal density is more exact than Gauss's where an animal's own likelihood is narrow.
_REACH, _SPACINGS = 5.0, {1: 0.25, 2: 0.5}


def has_classes(block: Block) -> bool:
    return MIXTURE in block.spec.needs.variants


def class_mean(values: Any, reals: Reals) -> Any:
    """The mean over any hidden classes, of values by (batch x class, time, stratum)."""
    if "shares" not in reals:
        return values
    shares = reals["shares"]
    return anp.sum(anp.reshape(values, (*shares.shape[:2], *values.shape[1:])) * shares[:, :, None], axis=1)


@dataclass(frozen=True)
class TwoClasses(Transform):
    """The first has the share `pi` (Pledger, Pollock and Norris 2003)."""

    differing: frozenset[str] = frozenset()
    n_classes = 2

    def for_design(self, design: Design) -> Self:
        return replace(self, differing=frozenset(name for name, block in design.blocks.items() if has_classes(block)))

    def forward(self, reals: Reals) -> Reals:
        made = {"shares": anp.concatenate([reals["pi"], 1 - reals["pi"]], axis=1)}
        for name, values in reals.items():
            batch, n_times = values.shape[:2]
            if name in self.differing:
                made[name] = anp.reshape(
                    anp.swapaxes(anp.reshape(values, (batch, n_times, 2, -1)), 1, 2), (2 * batch, n_times, -1)
                )
            else:
                made[name] = anp.repeat(values, 2, axis=0)
        return made

    def backward(self, reals: Reals, made: Reals, gradient: Reals) -> Reals:
        d_shares = gradient.pop("shares")
        pairs = {name: slope.reshape(-1, 2, *slope.shape[1:]) for name, slope in gradient.items()}
        return {
            name: np.concatenate([pair[:, 0], pair[:, 1]], axis=2) if name in self.differing else pair.sum(axis=1)
            for name, pair in pairs.items()
        } | {"pi": d_shares[:, :1] - d_shares[:, 1:]}


@dataclass(frozen=True, eq=False)
class NormalDeviations(Transform):
    """Independent normal deviations of each animal on the logits of some chances, with the parameters `sd_<name>`."""

    names: tuple[str, ...]
    fineness: int = 1
    is_free: dict[str, Array] = field(default_factory=dict)

    def for_design(self, design: Design) -> Self:
        return replace(self, is_free={name: np.isnan(design.blocks[name].fixed_cells()) for name in self.names})

    @cached_property
    def nodes(self) -> Array:
        """By (class, parameter)."""
        spacing = _SPACINGS[len(self.names)] / self.fineness
        line = np.arange(-_REACH, _REACH + spacing / 2, spacing)
        grid = np.array(list(itertools.product(line, repeat=len(self.names))))
        return grid[(grid**2).sum(axis=1) <= _REACH**2]

    @property
    def n_classes(self) -> int:
        return len(self.nodes)

    def forward(self, reals: Reals) -> Reals:
        made = {name: anp.repeat(values, self.n_classes, axis=0) for name, values in reals.items()}
        for name, nodes in zip(self.names, self.nodes.T, strict=True):
            sd, chance = made[f"sd_{name}"], made[name]
            deviations = sd * np.tile(nodes, len(reals[name]))[:, None, None]
            odds = anp.exp(
                anp.concatenate([deviations] * (chance.shape[2] // sd.shape[2]), axis=2) * self.is_free[name]
            )
            made[name] = chance * odds / (1 - chance + chance * odds)
        weights = np.exp(-(self.nodes**2).sum(axis=1, keepdims=True) / 2)
        shape = (len(reals[name]), self.n_classes, sd.shape[2])
        return made | {"shares": np.broadcast_to(weights / weights.sum(), shape).astype(sd.dtype)}

    def backward(self, reals: Reals, made: Reals, gradient: Reals) -> Reals:
        del gradient["shares"]
        return super().backward(reals, made, gradient)
