"""The reports of the data alone, and of one model."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from ddml.data.histories import Histories
from ddml.data.live_dead import look_live_dead
from ddml.data.live_dead_histories import LiveDeadHistories
from ddml.data.nests import Nests
from ddml.data.views import Encounters, FateTables
from ddml.errors import DataError, ModelError
from ddml.models.fates.nest_results import NestResults
from ddml.report.sections import Section
from ddml.results.results import Results, fit_of
from ddml.results.summary import number

_FACTS = ("llf", "nobs", "n_params", "aic", "aicc", "bic", "deviance", "converged", "c_hat", "qaicc", "cov_type")
_MOST_ROWS = 200
# For each model of fates: its name on the command line, the format that it reads, and what its data are.
_OF_FATES = {
    "KnownFate": ("known-fate", "known-fate", "known fates"),
    "NestSurvival": ("nest-survival", "nest", "nests"),
    "Recovery": ("recovery", "recovery", "recoveries of dead animals"),
    "LiveDead": ("live-dead", "live-dead", "live and dead encounters"),
    "BarkerResight": ("barker-resight", "live-dead", "live and dead encounters with resightings"),
}
FORMAT_OF_MODEL = {flag: format for flag, format, _ in _OF_FATES.values()}


class _NoCapturesError(Exception):
    """Stops an analysis before its first section."""


def report_data(load: Callable[[], Any], source: str) -> Iterator[Section]:
    section = Section("Data")
    with section.listening():
        _describe(section, data := load(), source)
        counts = data.counts()
        if isinstance(data, Histories):
            section.say("Animals caught (n), of them marked (m) and new (u), released (R) and lost (d):")
            counts = counts[list("nmuRd")]
        elif isinstance(data, Nests):
            section.say("Nests found on each day, known to survive it (active), and seen to have failed on the next:")
        else:
            section.say(
                "Animals new, and caught or watched (alive), at each time; and reports in the interval after it:"
            )
        section.show(counts.reset_index().to_string(index=False))
        if not isinstance(data, Histories):
            section.say(f"To estimate survival, use ddml fit --model {_OF_FATES[FateTables(data).model][0]}.")
    yield section


def of_captures_only(
    analysis: Callable[[Callable[[], Histories]], Iterator[Section]],
    load: Callable[[], Any],
    source: str,
    *,
    is_confirmed: bool,
) -> Iterator[Section]:
    """The analysis, or for other data one sentence. Histories that look live-dead are plain only if `is_confirmed`."""

    def captures() -> Histories:
        if not isinstance(data := load(), Histories):
            raise _NoCapturesError(data, "are", "")
        if not is_confirmed and (paired := _as_live_dead(data)) is not None:
            raise _NoCapturesError(paired, "look like", ", or confirm that they are plain histories with --intervals")
        return data

    try:
        yield from analysis(captures)
    except _NoCapturesError as stop:
        (data, verb, other), section = stop.args, Section("Data")
        flag, _, kind = _OF_FATES[FateTables(data).model]
        _describe(section, data, source)
        section.refuse(
            f"These data {verb} {kind}, which tell of survival but not of growth or density, so use ddml fit --model "
            f"{flag}{other}."
        )
        yield section


def _as_live_dead(data: Histories) -> LiveDeadHistories | None:
    """None unless they were doubted when they were read, and are sound as live-dead histories."""
    arrays = Encounters(data)
    is_by_capture = any(note.startswith("Layout: one row a capture") for note in arrays.notes)
    if not is_by_capture and (arrays.intervals == 1).all() and look_live_dead(arrays.symbols, arrays.freq):
        with suppress(DataError):
            return LiveDeadHistories(arrays.frame, groups=data.groups)
    return None


def _describe(section: Section, data: Any, source: str) -> None:
    if isinstance(data, Histories):
        return section.describe(data, source)
    section.say(source)
    section.show(repr(data))
    shape = {name: getattr(data, name) for name in ("n_animals", "n_occasions", "times", "intervals", "groups")}
    shape |= {"notes": FateTables(data).scaffold.notes, "counts": data.counts().reset_index()}
    section.facts["data"] = {"source": source} | shape | {"model": _OF_FATES[FateTables(data).model][0]}


def report_fit(
    load: Callable[[], Any],
    source: str,
    fitted: Callable[[Any], Any],
    names: list[str] | None,
    intervals: dict[str, Any],
    path: str | None,
    nesting_days: int | None = None,
) -> Iterator[Section]:
    """Nothing is reported unless all of it can be, so that a refusal stands alone."""
    sections = [Section("Data"), Section("Fit"), Section("Estimates")]
    with sections[0].listening():
        data = load()
        _describe(sections[0], data, source)
    with sections[1].listening():
        try:
            fit = fitted(data)
        except DataError as error:
            if isinstance(data, Histories):
                raise
            raise DataError(f"{error} These data suit --model {_OF_FATES[FateTables(data).model][0]}.") from None
        sections[1].show(str(fit.summary()))
        sections[1].facts = {"model": type(fit.model).__name__} | _fit_facts(fit)
    with sections[2].listening():
        tables = {name: fit.estimates(name, **intervals) for name in names or _usual_names(fit)}
        if nesting_days is not None:
            if not isinstance(fit, NestResults):
                raise ModelError("--success is for --model nest-survival. Leave it out.")
            tables["success"] = fit.success(nesting_days, **intervals)
        sections[2].facts["estimates"] = tables
        for name, table in tables.items():
            text = table.to_string(index=False, float_format=number, na_rep="-", max_rows=_MOST_ROWS, min_rows=20)
            cut = f"\n{len(table)} rows, all of which --json gives" if len(table) > _MOST_ROWS else ""
            sections[2].show(f"{name}\n{text}{cut}")
    if path is not None:
        sections[2].write(partial(fit.save, path))
        if sections[2].failed_write is None:
            sections[2].say(f"Saved to {path}.")
    yield from sections


def _fit_facts(fit: Any) -> dict[str, Any]:
    if not hasattr(fit, "params"):
        return {}
    coefficients = {"formulas": fit.model.formulas, "params": fit.params, "bse": fit.bse}
    return {name: getattr(fit, name) for name in _FACTS} | coefficients


def _usual_names(fit: Any) -> list[str]:
    """What is modelled, and abundance and standard deviations where there are any."""
    if not isinstance(fit, Results):
        return ["phi", "p", "B", "N"]
    shown, names = fit_of(fit).problem.shown, fit_of(fit).names
    return list(dict.fromkeys([*shown, *(name for name in ("N", "N_super", "S_total", "sd") if name in names)]))
