"""The estimates of the best model: as tables and figures, and in a sentence or two."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ddml.data.views import time_unit
from ddml.errors import ModelError, label
from ddml.inference.estimates import BOUNDARY, COLUMNS, CONFOUNDED, OK, OUT_OF_RANGE, Estimates
from ddml.report.candidates import groups_in
from ddml.report.ranking import NEWLY_MARKED
from ddml.report.sections import Section, joined
from ddml.report.yearly import yearly
from ddml.results.plotting import plot_table
from ddml.results.results import Results, fit_of
from ddml.results.summary import model_notes, rounded
from ddml.selection.model_set import ModelSet

_YEARLY = {
    "phi": ("survival", 3),
    "p": ("capture", 3),
    "lam": ("growth", 3),
    "lam_realized": ("growth less losses", 3),
    "N": ("abundance", 1),
}
_OF_PERIODS = {
    "p": "The chance of capture on one occasion (p).",
    "c": "The chance of recapture within a period (c).",
    "leave": "The chance that an animal which is present is away in the next period (leave).",
    "stay_away": "The chance that one which is away stays away (stay_away).",
}
_MARKS = {BOUNDARY: "b", CONFOUNDED: "c", OUT_OF_RANGE: "!"}
_MEANINGS = {
    "b": "at a limit such as 0 or 1, or held by one",
    "c": "the data cannot tell it from another quantity",
    "!": "out of range",
}
_MOST_LISTED, _ANIMALS, _RESIDENTS = 4, "when marked", "earlier"
_MODEL_AS_TRUE = (
    "A 95% interval is the range of values that the data support. Those here take the chosen model as true, so the "
    "real uncertainty is somewhat greater."
)
_MAY_BE_CLOSED = (
    "Survival is estimated as 1 throughout. If the study was too short for animals to be born, die, come or go, it "
    "says nothing of survival, growth or density. Then add --closed, for models that estimate the number of animals."
)


def shown_fit(section: Section, models: ModelSet, variable: str) -> Results:
    """The fit whose estimates are shown. The script takes it from the set in `variable`."""
    fits = [fit for fit in models.fits.values() if fit.converged] or [models.best]
    # A group term multiplies the table, so it has to earn its place.
    near = (fit for fit in fits if fit.qaicc < fits[0].qaicc + 2)
    fit = next((fit for fit in near if not groups_in(fit)), fits[0])
    which = "the best model" if fits[0] is models.best else "the best model that converged"
    if fit is not fits[0]:
        which = f"a model without groups, within 2 in {models.criterion} of {which}"
    section.say(f"From {which}: {fit_of(fit).problem.title}.")
    section.methods.append(f"We report estimates from {which}, {fit_of(fit).problem.title}.")
    name = next(name for name, other in models.fits.items() if other is fit)
    section.code.append(f"{variable.replace('models', 'fit')} = {variable}.fits[{name!r}]")
    return fit


def describe_rates(section: Section, models: ModelSet, sites: list[str], unit: str) -> None:
    inner = fit_of(fit := shown_fit(section, models, "models"))
    has_periods = inner.problem.layout.observed.has_periods
    totalled = [] if has_periods or groups_in(fit) else sites
    section.say(
        f"Standard errors are in brackets. Survival and growth are {per(unit)}, from that occasion to the next. "
        "Growth is the factor by which numbers change."
        + " Capture is the chance of being caught at least once in a period."
        * has_periods
    )
    if totalled:
        section.say(f"Abundance is the total over every {' and '.join(sites)}, whether it was worked then or not.")
    names = [name for name in _YEARLY if name in inner.names]
    names = [name for name in names if name != "lam_realized" or inner.problem.data.tally.lost[:-1].any()]
    # The newly marked may have a survival of their own, which is then no one series.
    has_newcomers = NEWLY_MARKED in fit.model.formulas["phi"]
    series = {name: yearly(inner, name, totalled) for name in names if name != "phi" or not has_newcomers}
    _show_series(section, series)
    tables = {name: rows.table(0.05) for name, rows in series.items()}
    section.facts |= {"best_model": inner.problem.title, "estimates": tables}
    for name in [name for name in tables if name != "lam_realized"]:
        section.draw(f"{_YEARLY[name][0].capitalize()}, with 95% intervals.", partial(plot_rows, tables[name], name))
    if has_newcomers:
        tables["phi"] = show_estimates(section, fit, "phi", "Survival (phi).")
    for name in [name for name in _OF_PERIODS if has_periods and name in fit.model.formulas]:
        tables["p_occasion" if name == "p" else name] = show_estimates(section, fit, name, _OF_PERIODS[name])
        names += [name] * (name not in names)
    section.code += [f"for name in {names}:", "    print(fit.estimates(name))"]
    say_doubts(section, fit)
    capture = inner.estimates("p")
    sound = capture.values[capture.status == OK]
    if not has_periods and np.max(sound, initial=0.0) > 20 * np.min(sound, initial=1.0):
        section.warn(
            "Capture probability varies more than twentyfold in this model. Unless effort did too, it is "
            "standing in for changes in abundance, and neither growth nor abundance can be trusted."
        )
    elif fit.converged:
        _summarise(section, fit, tables, unit)


def per(unit: str) -> str:
    return f"per {unit or 'unit of time'}"


def at_time(time: float, unit: str) -> str:
    return f"in {label(time)}" if unit and time_unit(np.array([time])) == unit else f"at time {label(time)}"


def say_doubts(section: Section, fit: Results) -> None:
    for _, problem in fit_of(fit).doubts():
        section.warn(problem)
    for note in model_notes(fit_of(fit)):
        section.say(note)


def show_estimates(section: Section, fit: Results, name: str, caption: str) -> pd.DataFrame:
    table = fit.estimates(name)
    shown = readable(table)
    shown = shown.assign(**{column: shown[column].map(label) for column in shown if column not in COLUMNS})
    section.say(caption)
    if (shown["status"] == OK).all():
        shown = shown.drop(columns="status")
    titles = {"lower": "2.5%", "upper": "97.5%"}
    section.show_table(shown.rename(columns=titles), partial(rounded, decimals=1 if name == "N" else 3))
    if odd := [status for status in _MARKS if (table["status"] == status).any()]:
        section.say("; ".join(f"{status}: {_MEANINGS[_MARKS[status]]}" for status in odd) + ".")
    return table


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """With words for the newly marked in place of their cohort, and without the variables that are then empty."""
    if NEWLY_MARKED in table or "cohort" in table:
        is_new = table[NEWLY_MARKED] == 1 if NEWLY_MARKED in table else table["time"] == table["cohort"]
        table = table.drop(columns=[NEWLY_MARKED, "cohort"], errors="ignore")
        table.insert(len(table.columns) - len(COLUMNS), _ANIMALS, np.where(is_new, "just now", _RESIDENTS))
    return table[[column for column in table if column in COLUMNS or table[column].notna().any()]]


def in_words(table: pd.DataFrame, decimals: int, unnamed: Sequence[str] = ()) -> str:
    """A few estimates with their intervals, or the range of many. It is empty if the data determine none."""
    rows, form = table[table["status"] != CONFOUNDED], partial(rounded, decimals=decimals)
    if len(rows.drop_duplicates(["estimate"])) == 1 and len(rows) == len(table):
        rows = rows[list(COLUMNS)].iloc[:1]
    if len(rows) > _MOST_LISTED:
        return f"between {form(rows['estimate'].min())} and {form(rows['estimate'].max())}"
    parts = list[str]()
    for row in rows.to_dict("records"):
        names = [name for name in row if name not in (*COLUMNS, *unnamed) and pd.notna(row[name])]
        whom = ", ".join(f"{name} {label(row[name])}" for name in names)
        ends = f"{'95% interval ' * (not parts)}{form(row['lower'])} to {form(row['upper'])}"
        ends = ends if np.isfinite([row["lower"], row["upper"]]).all() else "at a limit, so with no interval"
        parts.append(f"{form(row['estimate'])} ({ends}){f' for {whom}' * bool(whom)}")
    return joined(parts)


def of_residents(table: pd.DataFrame) -> pd.DataFrame:
    """Survival after the interval in which transients leave."""
    table = readable(table)
    return table[table[_ANIMALS] == _RESIDENTS].drop(columns=_ANIMALS) if _ANIMALS in table else table


def report_findings(section: Section, sentences: Sequence[str]) -> None:
    if sentences:
        section.found.append(" ".join(sentences))
        section.sure.append(_MODEL_AS_TRUE)


def plot_rows(table: pd.DataFrame, name: str, ax: Any) -> None:
    plot_table(table, name, None, None, ax)
    if name in ("phi", "p", "psi"):
        ax.set_ylim(0, 1.02)
    elif name == "N":
        ax.set_ylim(bottom=0)


def _show_series(section: Section, series: dict[str, Estimates]) -> None:
    labels = series["N"].labels
    table, marks = labels.map(label), set()
    for name, rows in series.items():
        (title, decimals), cells = _YEARLY[name], []
        for value, se, status in zip(rows.values, rows.se, rows.status, strict=True):
            mark = _MARKS.get(status, "")
            marks.add(mark)
            error = f"({rounded(se, decimals)}){mark}" if np.isfinite(se) else f"({mark})"
            cells.append(f"{'-' if status == CONFOUNDED else rounded(value, decimals)} {error}")
        table[title] = cells + [""] * (len(labels) - len(cells))
    table = table.loc[labels.sort_values(list(labels)).index] if len(labels.columns) > 1 else table
    section.show(table.to_string(index=False, col_space={_YEARLY[name][0]: 15 for name in series}), table)
    if legend := [f"{mark}: {meaning}" for mark, meaning in _MEANINGS.items() if mark in marks]:
        section.say("; ".join(legend) + ".")


def _summarise(section: Section, fit: Results, tables: dict[str, pd.DataFrame], unit: str) -> None:
    sentences, means = [], dict[str, pd.DataFrame]()
    for name in ("phi", "lam"):
        with suppress(ModelError):
            means[name] = fit.geometric_mean(name)
            section.code.append(f"print(fit.geometric_mean({name!r}))")
    section.facts["means"] = means
    whose = " of residents" * ("transient" in fit.model.formulas or NEWLY_MARKED in fit.model.formulas["phi"])
    if survival := in_words(means.get("phi", of_residents(tables["phi"])), 2, ["start", "end"]):
        sentences.append(f"Survival{whose} {per(unit)} {'averaged' if 'phi' in means else 'was'} {survival}.")
    if "lam" in means and (growth := in_words(means["lam"], 3, ["start", "end"])):
        start, end = (label(means["lam"][column].iloc[0]) for column in ("start", "end"))
        sentences.append(
            f"From {'time ' * (unit != 'year')}{start} to {end}, the average factor of growth {per(unit)} was "
            f"{growth}, where 1 is no change."
        )
    sizes = tables["N"]
    is_known = (sizes["status"] == OK).groupby(sizes["time"]).all()
    if is_known.any():
        last = is_known.index[is_known][-1]
        number = in_words(sizes[sizes["time"] == last], 0, ["time"])
        what = "residents" if "transient" in fit.model.formulas else "animals"
        sentences.append(f"The number of {what} {at_time(last, unit)} was {number}.")
    report_findings(section, sentences)
    if _none_died(of_residents(tables["phi"])) and not fit_of(fit).problem.layout.observed.has_periods:
        section.sure.append(_MAY_BE_CLOSED)


def _none_died(survival: pd.DataFrame) -> bool:
    rows = survival[survival["status"] != CONFOUNDED]
    return len(rows) > 0 and bool(((rows["status"] == BOUNDARY) & (rows["estimate"] > 0.995)).all())
