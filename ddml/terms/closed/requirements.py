"""What a closed population's model and tests need of their data."""

import numpy as np

from ddml.core.problem import Problem
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.errors import ModelError, label
from ddml.terms.captures.requirements import checked_histories, require_no_states
from ddml.terms.closed.captures import ClosedCaptures, chances


def closed_histories(histories: Histories, model: str) -> Encounters:
    """Histories of 0 and 1 from one closed period."""
    data = checked_histories(histories, model)
    require_no_states(data, model)
    if not data.has_periods:
        return data
    if data.intervals.any():
        raise ModelError(
            f"{model} takes one closed period, but the intervals of 0 make these data a robust design. Use "
            "RobustDesign, or give the occasions of one period alone."
        )
    # The occasions of one period have no times to tell them apart, so they are numbered.
    return Encounters(Histories(histories.to_frame(), groups=histories.groups))


def contradiction(problem: Problem[ClosedCaptures]) -> str | None:
    """The fixed value that the data rule out."""
    layout, values = problem.layout, problem.values(problem.start(0)[None])
    for name, chance, trials in zip("pc", chances(values, layout.n_strata), problem.data.trials, strict=True):
        start = len(layout.times) - chance.shape[1]
        for value, counts, fate in ((0, trials.caught, "caught"), (1, trials.missed, "missed")):
            against = (counts[start:] * (chance == value).all(axis=0)).sum(axis=1)
            for position in np.flatnonzero(against)[:1]:
                return (
                    f"{name} is fixed at {value} at time {label(layout.times[start + position])}, but "
                    f"{against[position]} animal(s) were {fate} then. Change the fixed value, or correct the data."
                )
    return None
