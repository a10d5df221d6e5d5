"""Classes of animals that share all their parameters, and the cells in which parameters have values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.data.factors import row_keys
from ddml.data.tallies import first_and_last
from ddml.data.views import Encounters

JUST_CAUGHT, MIXTURE, OCCASION, STATE = "just_caught", "mixture", "occasion", "state"


class Variants(NamedTuple):
    """The levels of the conditions that a parameter has, such as states, crossed with the last changing fastest.

    `used` is by (time, combination). In the other cells the parameter is 0. `indicators` are numbers, and no factors.
    """

    levels: Mapping[str, Sequence[Any]]
    used: Array | bool = True
    indicators: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(map(len, self.levels.values()))


@dataclass(frozen=True)
class Cells:
    """Points at which a parameter has a value: a position in its times, a row of the histories, and a variant."""

    position: Array
    animal: Array
    variant: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.position)

    def take(self, rows: Array) -> "Cells":
        return Cells(
            self.position[rows], self.animal[rows], {name: codes[rows] for name, codes in self.variant.items()}
        )


@dataclass(frozen=True)
class Strata:
    """A stratum is a class of animals in one *variant*: a state, a hidden class or another such condition.

    The strata run through all the classes for each variant in turn.
    """

    code: Array  # the class of each row of the histories
    example: Array  # one such row for each stratum
    entry: Array  # the first position in time at which each stratum has parameters
    n_classes: int
    sought: Array | None = None  # by (occasion, stratum), where the histories have dots
    variant: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.example)

    def live(self, n_positions: int) -> Array:
        return np.arange(n_positions)[:, None] >= self.entry

    def can_release(self, n_occasions: int) -> Array:
        """Where an animal of each class might be released, by (occasion, class)."""
        possible = self.live(n_occasions) if self.sought is None else self.live(n_occasions) & self.sought
        return possible[:, -self.n_classes :]

    def cells(self, position: Array, stratum: Array) -> Cells:
        return Cells(position, self.example[stratum], {name: codes[stratum] for name, codes in self.variant.items()})

    def from_the_start(self) -> "Strata":
        return replace(self, entry=0 * self.entry)

    def crossed(self, levels: Mapping[str, Sequence[Any]]) -> "Strata":
        """These strata for each combination of the levels."""
        if not levels:
            return self
        codes = np.indices([*map(len, levels.values()), len(self)]).reshape(len(levels) + 1, -1)
        return replace(
            self,
            example=self.example[codes[-1]],
            entry=self.entry[codes[-1]],
            sought=None if self.sought is None else self.sought[:, codes[-1]],
            variant={name: code[codes[-1]] for name, code in self.variant.items()}
            | dict(zip(levels, codes[:-1], strict=True)),
        )

    def with_trap_response(self, *, from_release: bool) -> "Strata":
        """Animals that were missed at the start of an interval, and then those that were caught.

        An animal that is followed `from_release` starts as caught, and any other as missed.
        """
        return replace(
            self,
            example=np.tile(self.example, 2),
            entry=np.concatenate([self.entry + from_release, self.entry + (not from_release)]),
            sought=None if self.sought is None else np.tile(self.sought, 2),
            variant={JUST_CAUGHT: np.repeat([0, 1], self.n_classes)},
        )


def stratify(data: Encounters, columns: Sequence[str], by_cohort: bool, dots: Array | None = None) -> Strata:
    """`dots` marks, for each row of the histories, the occasions on which it was not sought."""
    code, example = data.partition(columns)
    first = first_and_last(data.caught)[0] if by_cohort else np.zeros(len(code), dtype=int)
    for key in [*([first] if by_cohort else []), *([] if dots is None else [row_keys(dots)])]:
        _, example, code = np.unique(code * (key.max() + 1) + key, return_index=True, return_inverse=True)
    return Strata(code, example, first[example], len(example), None if dots is None else ~dots[example].T)
