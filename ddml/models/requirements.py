"""What the single-state, open-population models need of their data."""

from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np

from ddml.arrays import Array
from ddml.data.histories import Histories, as_names
from ddml.data.unmarked import UNMARKED
from ddml.design.specification import Specification
from ddml.errors import DataError, DataWarning, ModelError, choices, label, warn


def require_single_state(data: Histories, model: str) -> None:
    require_histories(data, model)
    require_no_states(data, model)
    if (closed := np.flatnonzero(data._intervals == 0)).size:
        raise ModelError(
            f"{model} needs time between occasions, but interval {closed[0] + 1} is 0. Merge the occasions of each "
            "primary period with data.collapse_periods(), or use RobustDesign or RobustPradel."
        )


def require_no_states(data: Histories, model: str) -> None:
    strange = np.argwhere(data._caught & (data._symbols != ord("1")))
    if strange.size:
        row, occasion = strange[0]
        history = data._frame["ch"].iloc[row]
        slip = " That may be a slip for 0." * (history[occasion] in "Oo")
        raise ModelError(
            f"{model} takes histories of 0 and 1, but {history!r} has {history[occasion]!r} at occasion "
            f"{occasion + 1}.{slip} Use Multistate, or ignore the states with data.collapse_states()."
        )


def require_histories(data: Histories, model: str) -> None:
    if not isinstance(data, Histories):
        raise DataError(
            f"{model} needs ddml.Histories, not a {type(data).__name__}. Make them with ddml.read(path) or "
            "ddml.Histories(frame)."
        )
    if data._intervals.mean() > 1e7:
        raise ModelError(
            f"The intervals average {data._intervals.mean():.3g}, so rates per unit of time would round to 1. Give "
            "them in a longer unit, such as days or years."
        )


def require_shared_dots(data: Histories, dots: Array, model: str) -> None:
    """Animals that were never caught count too, so it must be known when they were sought."""
    group, examples = data._partition(data.groups)
    if (rows := np.flatnonzero((dots != dots[examples[group]]).any(axis=1))).size:
        texts = data._frame["ch"].iloc[[examples[group[rows[0]]], rows[0]]].tolist()
        raise ModelError(
            f"{model} needs the same dots for a whole group, since it also describes the animals never caught, but "
            f"{texts[0]!r} and {texts[1]!r} differ. Group the animals by where they were sought, or use CJS."
        )


def require_resightings(data: Histories, model: str, eta: str) -> None:
    require_single_state(data, model)
    if "".join(str(eta).split()) != "~time":
        raise ModelError("With resighting=True, eta is each year's share of marked animals. Leave eta out.")
    lost = (data._freq < 0) & ~data._caught[:, -1]
    marked = data._caught.sum(axis=1) > 1
    if not (lost & ~marked).any():
        raise ModelError(
            "resighting=True needs counts of unmarked animals, and the data have none. Add them with "
            "data.with_unmarked(counts)."
        )
    if (lost & marked).any():
        warn(
            f"{-data._freq[lost & marked].sum()} marked animal(s) were not released. With resighting=True they count "
            "as staying in the population, which overstates seniority.",
            DataWarning,
        )


def warn_of_unmarked(data: Histories, model: str) -> None:
    if UNMARKED in data._covariates and np.any((data._frame[UNMARKED] == 1) & (data._freq < 0)):
        warn(
            f"The data hold counts of unmarked animals, which this {model} takes as removed from the population. That "
            "overstates growth and seniority. Use Pradel with resighting=True.",
            DataWarning,
        )


def require_recaptures(data: Histories, model: str) -> None:
    if data._caught.sum(axis=1).max() < 2:
        raise ModelError(
            f"{model} needs recaptures, but no animal was caught twice, so survival cannot be told from "
            "capture. Check that each animal's captures are in one row."
        )


def checked_by(by: str | Sequence[str] | None, data: Histories) -> list[str]:
    """The columns whose classes are analysed apart."""
    for name in (columns := as_names(by)):
        if name not in data._covariates:
            raise ModelError(f"by: the data have no column {name!r}. {choices(name, data._covariates)}")
    return columns


def require_groups_only(data: Histories, specs: Iterable[Specification], cure: str) -> None:
    """A formula that also describes the animals never caught cannot use what is known only of those that were."""
    n_groups = len(data._partition(data.groups)[1])
    for spec in specs:
        for name in spec.needs.columns:
            if len(data._partition([*data.groups, name])[1]) > n_groups:
                raise ModelError(
                    f"{spec.formula.place}: {name} differs within a group, and is unknown for the animals never "
                    f"caught. Make it a group when you read the data, with groups={[*data.groups, name]}, or use "
                    f"{cure}."
                )


def occasion_at(times: Array, time: object, place: str) -> int:
    found = np.flatnonzero(np.abs(times - time) < 1e-8) if isinstance(time, Real) else np.empty(0)
    if not len(found):
        raise ModelError(f"{place} is {time!r}. Give an occasion's time, from {label(times[0])} to {label(times[-1])}.")
    return int(found[0])
