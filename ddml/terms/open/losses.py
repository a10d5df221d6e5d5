"""Which animals share a chance of being lost on capture. Pooling groups that differ in it biases their growth."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtrc

from ddml.core.problem import Doubt, Fitted
from ddml.data.views import Encounters
from ddml.design.formula import crossed
from ddml.errors import ReliabilityWarning
from ddml.terms.captures.data import Captures

_MOST_COEFFICIENTS, _LEVEL = 2000, 0.001


class _InEachGroup(str):
    """A default that a user's own "~time" can be told from."""


USUAL_LOSSES: str = _InEachGroup("~time")


def loss_formula(eta: str, data: Encounters, groups: Sequence[str]) -> str:
    """The user's formula; or by default, a chance for each time in each of these groups."""
    if not isinstance(eta, _InEachGroup):
        return eta
    groups = [name for name in groups if data.frame[name].nunique() > 1 and not data.frame[name].hasnans]
    has_losses = np.any((data.freq < 0) & ~data.caught[:, -1])
    if not (groups and has_losses) or len(data.partition(groups)[1]) * data.n_occasions > _MOST_COEFFICIENTS:
        return "~time"
    return "~0 + " + crossed(["time", *groups]).replace(" * ", ":")


def check_losses(fit: Fitted[Captures]) -> Iterator[Doubt]:
    problem, tally = fit.problem, fit.problem.data.tally
    membership, block = problem.layout.membership(), problem.design.blocks["eta"]
    if membership.shape[1] < 2 or block.spec.needs.columns or not tally.lost[:-1].any():
        return
    loss = 1 - problem.rates.reals(fit.point[None])["eta"][0]
    excess, variance = (
        cells.sum(axis=0) @ membership
        for cells in (tally.lost[:-1] - tally.caught[:-1] * loss, tally.caught[:-1] * loss * (1 - loss))
    )
    # With few losses expected, one more would look like proof.
    if (is_ample := variance > 2).sum() > 1 and chdtrc(
        is_ample.sum(), (excess**2)[is_ample] @ (1 / variance[is_ample])
    ) < _LEVEL:
        yield (
            ReliabilityWarning,
            "Groups differ in their losses on capture, but eta pools them, which biases the growth of each. Name the "
            f"groups in it, as in eta='~{crossed(['time', *problem.layout.histories.groups])}'.",
        )
