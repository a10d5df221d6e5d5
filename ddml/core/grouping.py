"""Which coordinates of a design belong to single groups, and so make blocks in the Hessian."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ddml.arrays import Array
from ddml.core.layout import Layout
from ddml.design.design import Design
from ddml.inference.blocks import SHARED, Blocks

# A smaller model is faster as one block.
_FEWEST_COORDINATES, _LEAST_SAVING = 64, 1.5


def coordinate_groups(size: int, candidates: Iterable[Array], gradient: Callable[[Array], Array]) -> Array:
    """The group of each coordinate, or SHARED, by the best candidate that holds.

    `gradient` takes a batch of steps from a point at which nothing is special.
    """
    ranked = []
    for groups in candidates if size >= _FEWEST_COORDINATES else ():
        groups[groups != SHARED] = np.unique(groups[groups != SHARED], return_inverse=True)[1]
        if _LEAST_SAVING * (n_directions := Blocks.of(groups).n_directions) < size:
            ranked.append((n_directions, groups))
    ranked.sort(key=lambda pair: pair[0])
    return next((groups for _, groups in ranked if _are_apart(groups, gradient)), np.full(size, SHARED))


def by_class(design: Design, layout: Layout) -> Iterator[Array]:
    """A candidate for each way to class the animals: by one column, by their groups, or by stratum."""
    columns = {(name,) for name in layout.columns} | {tuple(layout.histories.groups), tuple(layout.columns)}
    for chosen in sorted(columns) if layout.n_strata > 1 else ():
        classes, widths = layout.classes(chosen), {name: block.index.shape[1] for name, block in design.blocks.items()}
        yield design.groups({name: np.resize(classes, n) for name, n in widths.items() if n % len(classes) == 0})


def _are_apart(groups: Array, gradient: Callable[[Array], Array]) -> bool:
    """A term may join groups that the formulas keep apart, as a count of their total does.

    Any two groups differ in a binary digit, so for one digit the first is moved while the second is watched.
    """
    digits, is_local = groups >> np.arange(int(groups.max()).bit_length())[:, None] & 1, groups != SHARED
    steps = 1e-3 * np.random.default_rng(0).standard_normal(digits.shape) * digits * is_local
    with np.errstate(all="ignore"):
        gradients = gradient(np.vstack([np.zeros(len(groups)), steps]))
    changes = np.abs(gradients[1:] - gradients[0])
    return bool(changes[(digits == 0) & is_local].max() <= 1e-9 * changes.max())
