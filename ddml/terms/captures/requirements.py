"""What the models of capture histories need of their data."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from ddml.arrays import Array
from ddml.core.problem import Problem
from ddml.data.histories import Histories, as_names
from ddml.data.live_dead_histories import LiveDeadHistories
from ddml.data.nests import Nests
from ddml.data.unmarked import UNMARKED
from ddml.data.views import Encounters, FateTables
from ddml.errors import DataError, DataWarning, ModelError, choices, label, warn
from ddml.terms.captures.data import Captures


def single_state(histories: Histories, model: str) -> Encounters:
    """Histories of 0 and 1, with time between their occasions."""
    data = checked_histories(histories, model)
    require_no_states(data, model)
    if (closed := np.flatnonzero(data.intervals == 0)).size:
        raise ModelError(
            f"{model} needs time between occasions, but interval {closed[0] + 1} is 0. Merge the occasions of each "
            "primary period with data.collapse_periods(), or use RobustDesign or RobustPradel."
        )
    return data


def robust(histories: Histories, model: str) -> Encounters:
    """Histories of 0 and 1 from a robust design."""
    data = checked_histories(histories, model)
    if not data.has_periods:
        raise ModelError(
            f"{model} needs a robust design, but no interval is 0. Give 0 between the occasions of one primary period, "
            "as in intervals=[0, 0, 1, 0, 0]."
        )
    require_no_states(data, model)
    return data


def require_no_states(data: Encounters, model: str) -> None:
    strange = np.argwhere(data.caught & (data.symbols != ord("1")))
    if strange.size:
        row, occasion = strange[0]
        history = data.frame["ch"].iloc[row]
        slip = " That may be a slip for 0." * (history[occasion] in "Oo")
        raise ModelError(
            f"{model} takes histories of 0 and 1, but {history!r} has {history[occasion]!r} at occasion "
            f"{occasion + 1}.{slip} Use Multistate, or ignore the states with data.collapse_states()."
        )


def checked_histories(data: Histories, model: str) -> Encounters:
    if isinstance(data, LiveDeadHistories | Nests):
        raise DataError(
            f"{model} needs plain capture histories, but these data are {type(data).__name__}. Use "
            f"{FateTables(data).model}; or if the file holds plain histories, read it without format."
        )
    if not isinstance(data, Histories):
        raise DataError(
            f"{model} needs ddml.Histories, not a {type(data).__name__}. Make them with ddml.read(path) or "
            "ddml.Histories(frame)."
        )
    if data.intervals.mean() > 1e7:
        raise ModelError(
            f"The intervals average {data.intervals.mean():.3g}, so rates per unit of time would round to 1. Give "
            "them in a longer unit, such as days or years."
        )
    return Encounters(data)


def require_shared_dots(data: Encounters, model: str) -> None:
    """Animals that were never caught count too, so it must be known when they were sought."""
    if (dots := data.dots()) is None:
        return
    group, examples = data.partition(data.groups)
    if (rows := np.flatnonzero((dots != dots[examples[group]]).any(axis=1))).size:
        texts = data.frame["ch"].iloc[[examples[group[rows[0]]], rows[0]]].tolist()
        raise ModelError(
            f"{model} needs the same dots for a whole group, since it also describes the animals never caught, but "
            f"{texts[0]!r} and {texts[1]!r} differ. Group the animals by where they were sought, or use CJS."
        )


def require_resightings(data: Encounters, eta: str) -> None:
    if "".join(str(eta).split()) != "~time":
        raise ModelError("With resighting=True, eta is each year's share of marked animals. Leave eta out.")
    lost = (data.freq < 0) & ~data.caught[:, -1]
    marked = data.caught.sum(axis=1) > 1
    if not (lost & ~marked).any():
        raise ModelError(
            "resighting=True needs counts of unmarked animals, and the data have none. Add them with "
            "data.with_unmarked(counts)."
        )
    if (lost & marked).any():
        warn(
            f"{-data.freq[lost & marked].sum()} marked animal(s) were not released. With resighting=True they count "
            "as staying in the population, which overstates seniority.",
            DataWarning,
        )


def has_resightings(data: Encounters, resighting: object) -> bool:
    """The option `resighting`, checked against the data."""
    if not isinstance(resighting, bool | np.bool_):
        raise ModelError(f"resighting is {resighting!r}. Give True or False.")
    if resighting:
        require_resightings(data, "~time")
    return bool(resighting)


def warn_of_unmarked(data: Encounters, model: str) -> None:
    if UNMARKED in data.covariates and np.any((data.frame[UNMARKED] == 1) & (data.freq < 0)):
        warn(
            f"The data hold counts of unmarked animals, which this {model} takes as removed from the population. That "
            "overstates growth and seniority. Use Pradel, POPAN or JollySeber with resighting=True.",
            DataWarning,
        )


def require_recaptures(problem: Problem[Captures]) -> None:
    if not problem.data.tally.recaptured.any():
        raise ModelError(
            f"{problem.name} needs recaptures, but no animal was caught twice, so survival cannot be told from "
            "capture. Check that each animal's captures are in one row."
        )


def checked_by(by: str | Sequence[str] | None, data: Encounters) -> list[str]:
    """The columns whose classes are analysed apart."""
    for name in (columns := as_names(by)):
        if name not in data.covariates:
            raise ModelError(f"by: the data have no column {name!r}. {choices(name, data.covariates)}")
    return columns


def occasion_at(times: Array, time: object, place: str) -> int:
    found = np.flatnonzero(np.abs(times - time) < 1e-8) if isinstance(time, Real) else np.empty(0)
    if not len(found):
        raise ModelError(f"{place} is {time!r}. Give an occasion's time, from {label(times[0])} to {label(times[-1])}.")
    return int(found[0])


def contradiction(problem: Problem[Captures]) -> str | None:
    """The commonest fixed values that the data rule out."""
    tally, layout = problem.data.tally, problem.layout
    checks = [
        ("p", 0, tally.recaptured if problem.data.given == "release" else tally.caught, "were caught"),
        ("p", 1, tally.missed, "were missed, and caught later"),
        ("phi", 0, tally.survived, "survived"),
        ("eta", 0, tally.released, "were released"),
        ("eta", 1, tally.lost, "were lost"),
    ]
    for name, value, counts, fate in checks:
        if (block := problem.design.blocks.get(name)) and block.index.shape[1] == layout.n_strata:
            occasions = block.spec.variables.occasions
            against = np.where(block.fixed_cells() == value, counts[occasions], 0).sum(axis=1)
            for position in np.flatnonzero(against)[:1]:
                return (
                    f"{name} is fixed at {value} at time {label(layout.times[occasions[position]])}, but "
                    f"{against[position]} animal(s) {fate} then. Change the fixed value, or correct the data."
                )
    return None
