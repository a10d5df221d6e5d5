"""How the animals of each period divide among classes that last for life.

Easily caught animals are marked first, so the unmarked are ever more of the other class. Pradel's model says how many
enter. Without it, those that enter are as many as the period's first captures need, and `pi` is the share among them.
"""

from functools import partial
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np

from ddml.arrays import Array
from ddml.design.design import Design, Reals
from ddml.likelihoods.newcomers import unmarked_by_class
from ddml.likelihoods.traced import by_hand
from ddml.terms.captures.data import Captures
from ddml.terms.hidden.classes import class_mean, has_classes
from ddml.terms.open.pradel import trajectory_of


class Makeup(NamedTuple):
    """The numbers of a class are kept over its share `pi`, as in the other mixtures."""

    first: Array  # the first captures, by (period, stratum)
    loss: Array  # the share of the group's catch that is lost
    groups: Array  # 1 for each (stratum, group)
    is_steady: bool  # whether the classes keep their shares among the animals present

    @classmethod
    def of(cls, data: Captures, design: Design | None = None) -> "Makeup":
        tally, groups = data.tally, data.layout.membership()
        live_alike = design is not None and not any(
            has_classes(block) for block in design.blocks.values() if not block.parameter.is_detection
        )
        loss = tally.lost @ groups / np.maximum(tally.caught @ groups, 1) @ groups.T
        return cls(tally.first, loss, groups, live_alike and not loss[:-1].any())

    def pooled(self, reals: Reals, *names: str) -> list[Any]:
        """The means of these values over the animals present. They may be traced."""
        if "shares" not in reals or self.is_steady:
            return [class_mean(reals[name], reals) for name in names]
        if "growth" in reals:
            present = _by_class(trajectory_of(reals).size, reals)
        else:
            entered, kept = self._unmarked(reals)[1], 1 - _by_class(reals["capture"] * self.loss, reals)
            present = self._followed(reals, entered, 0 * kept, kept)[0]
            present = anp.dot(anp.dot(present, self.groups), self.groups.T) + 1e-9
        weights = _over_mean(present, reals)
        return [class_mean(reals[name] * weights[:, : reals[name].shape[1]], reals) for name in names]

    def among_first_captures(self, reals: Reals) -> Any:
        """The chance of each class for an animal that is first caught, over its share."""
        unmarked = anp.dot(anp.dot(self._unmarked(reals)[0], self.groups), self.groups.T) + 1e-9
        return _over_mean(unmarked * _by_class(reals["capture"] + 1e-100, reals), reals)

    def _unmarked(self, reals: Reals) -> Any:
        capture, first = _by_class(reals["capture"], reals), self.first[:, None, None]
        caught = capture * reals["shares"]
        if_all_new = first * np.ones(capture.shape) / (anp.sum(caught, axis=2, keepdims=True) + 1e-100)
        return self._followed(
            reals, if_all_new, caught / np.maximum(first @ self.groups @ self.groups.T, 1), 1 - capture
        )

    def _followed(self, reals: Reals, if_all_new: Any, claims: Any, kept: Any) -> Any:
        """`kept` is the share of those present that are still followed after the period."""
        phi = _by_class(reals["survival"], reals)
        stays = kept[:-1] * phi
        if "leave" in reals:
            leave, stay_away = (_by_class(reals.get(name, reals["leave"]), reals) for name in ("leave", "stay_away"))
            steps = anp.stack([stays * (1 - leave), stays * leave, phi * (1 - stay_away), phi * stay_away])
        else:
            steps = stays * np.eye(4)[0, :, None, None, None, None]
        steps = anp.reshape(steps, (2, 2, *phi.shape))
        return by_hand(partial(unmarked_by_class, self.groups), if_all_new, claims, steps)


def _by_class(values: Any, reals: Reals) -> Any:
    """From (batch x class, time, stratum) to (time, batch, class, stratum)."""
    return anp.reshape(anp.swapaxes(values, 0, 1), (-1, *reals["shares"].shape))


def _over_mean(numbers: Any, reals: Reals) -> Any:
    """The way back, with each number over its mean among the classes."""
    ratios = numbers / anp.sum(numbers * reals["shares"], axis=2, keepdims=True)
    return anp.swapaxes(anp.reshape(ratios, (len(ratios), -1, ratios.shape[3])), 0, 1)
