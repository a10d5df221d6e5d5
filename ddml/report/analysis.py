"""A first analysis of capture histories, from the data to density dependence."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.density.barker.model import BarkerRegression
from ddml.density.barker.results import BarkerResults, remarks
from ddml.errors import label, listing
from ddml.inference.estimates import BOUNDARY, CONFOUNDED, OK, OUT_OF_RANGE
from ddml.models.open.jolly_seber import JollySeber
from ddml.report.candidates import candidates_code, rank_candidates, site_columns
from ddml.report.conclusion import conclusion
from ddml.report.regulation import describe_growth
from ddml.report.sections import Section
from ddml.report.yearly import yearly
from ddml.results.results import Results, fit_of
from ddml.results.summary import model_notes, number, rounded
from ddml.selection.goodness import goodness_of_fit
from ddml.selection.model_set import ModelSet, table_text, unconverged

_YEARLY = {
    "phi": ("survival", 3),
    "p": ("capture", 3),
    "lam": ("growth", 3),
    "lam_realized": ("growth less losses", 3),
    "N": ("abundance", 1),
}
_MOST_TESTED_GROUPS = 6
_MARKS = {BOUNDARY: "b", CONFOUNDED: "c", OUT_OF_RANGE: "!"}
_MEANINGS = {"b": "on a boundary, or held by one", "c": "confounded", "!": "out of range"}


def analyze(
    load: Callable[[], Histories], source: str, n_boot: int | None, seed: int, site: str | None = None
) -> Iterator[Section]:
    """The report's sections, each as soon as it is ready."""
    section = Section("Data")
    with section.attempt():
        data = load()
        section.describe(data, source)
        if list(Encounters(data).states()) != ["1"]:
            data = data.collapse_states()
            section.code.append("data = data.collapse_states()")
            section.warn("The states are ignored below. To model them, use ddml fit --model multistate.")
        if not Encounters(data).intervals.all():
            data = data.collapse_periods()
            section.code.append("data = data.collapse_periods()")
            section.warn("Each period is one occasion below. To use all of them, use ddml fit --model robust-pradel.")
    yield section

    section, failed, sites = Section("Goodness of fit"), list[str](), site_columns(data, site)
    with section.attempt():
        failed = _describe_fit_tests(section, data, sites)
    yield section

    section, models = Section("Pradel models"), None
    with section.attempt():
        models, adjustments = rank_candidates(data, sites)
        criterion = "AICc" if models.best.c_hat == 1 else "QAICc"
        section.say(f"Survival (phi), capture (p) and growth (lam), ranked by {criterion}.")
        section.say_adjustments(adjustments)
        section.facts |= {"models": models.table, "adjustments": adjustments}
        columns = {
            "n_params": "parameters",
            "llf": "log-likelihood",
            "criterion": criterion,
            "delta": "delta",
            "weight": "weight",
        }
        table = models.table[["model", *columns]].rename(columns=columns).round({"weight": 3})
        section.show(
            table_text(models, list(columns)), table.round(dict.fromkeys(["log-likelihood", criterion, "delta"], 2))
        )
        if unconverged(models):
            section.warn(f"These models did not converge, and may rank too low: {listing(unconverged(models))}.")
        section.code += candidates_code(models)
    yield section

    section = Section("Survival, growth and abundance")
    with section.attempt():
        if models is None:
            section.refuse("no Pradel model could be fitted.")
        else:
            _describe_rates(section, models, sites)
    yield section

    section = Section("Density dependence (Barker regression)")
    with section.attempt():
        estimates = JollySeber(data).fit()
        survival = BarkerRegression.from_fit(estimates, rate="phi").fit()
        section.say(
            f"Each rate is regressed on abundance, using {survival.nobs} pairs of Jolly-Seber estimates for all "
            f"animals together. Sampling error is {survival.sampling_share:.0%} of the variance of abundance, "
            "and the slopes are adjusted for it."
        )
        recruitment = BarkerRegression.from_fit(estimates, rate="f").fit()
        _describe_slopes(section, {"survival": survival, "recruitment": recruitment})
        section.draw("Survival against abundance, with their sampling errors.", survival.plot)
        section.draw("Recruitment against abundance.", recruitment.plot)
        section.code += [
            "estimates = ddml.JollySeber(data).fit()",
            'for rate in ("phi", "f"):',
            "    print(ddml.BarkerRegression.from_fit(estimates, rate=rate).fit().summary())",
        ]
    yield section

    section, test = Section("Density dependence (test of growth)"), None
    with section.attempt():
        test = describe_growth(section, data, sites, n_boot, seed)
    yield section

    refusal, section = section.refusal, Section("Conclusion")
    section.facts["conclusion"] = conclusion(test, refusal, data.n_occasions, failed)
    section.say(section.facts["conclusion"])
    yield section


def _describe_fit_tests(section: Section, data: Histories, sites: list[str]) -> list[str]:
    """Those that reject."""
    # Groups that differ would fail the tests together, but many small ones leave nothing to test.
    by = data.groups if len(Encounters(data).partition(data.groups)[1]) <= _MOST_TESTED_GROUPS else sites
    tests = goodness_of_fit(data, by=by)
    section.say(f"Tests of the time-dependent CJS model, for {'each ' + ' and '.join(by) if by else 'all animals'}.")
    section.show(repr(tests))
    section.code.append(f"print(ddml.goodness_of_fit(data, by={by!r}))")
    totals = {name: getattr(tests, name) for name in ("statistic", "df", "pvalue", "c_hat", "advice")}
    section.facts["goodness_of_fit"] = totals | {"by": by, "tests": tests.table.reset_index()}
    if tests.pvalue < 0.05:
        section.warn("The models below say how they allow for this lack of fit. Barker's regression does not.")
    # One of four tests rejects by chance too often at 5%.
    return [*tests.table.index[tests.table["pvalue"] < 0.05 / len(tests.table)], *["total"] * bool(tests.pvalue < 0.05)]


def _describe_rates(section: Section, models: ModelSet, sites: list[str]) -> None:
    fits = [fit for fit in models.fits.values() if fit.converged] or [models.best]
    # A group term multiplies the table, so it has to earn its place.
    near = (fit for fit in fits if fit.qaicc < fits[0].qaicc + 2)
    fit = next((fit for fit in near if not _groups_in(fit)), fits[0])
    which = "the best model" if fits[0] is models.best else "the best model that converged"
    if fit is not fits[0]:
        which = f"a model without groups, within 2 in AICc of {which}"
    inner = fit_of(fit)
    section.say(
        f"From {which}: {inner.problem.title}. Standard errors are in brackets. Survival and growth are per unit of "
        "time, from that occasion to the next."
    )
    totalled = sites if not _groups_in(fit) else []
    if totalled:
        section.say(f"Abundance is the total over every {' and '.join(sites)}, whether it was worked then or not.")
    labels = yearly(inner, "N", totalled).labels
    table, marks = labels.map(label), set()
    shown = {
        name: form
        for name, form in _YEARLY.items()
        if name != "lam_realized" or inner.problem.data.tally.lost[:-1].any()
    }
    section.facts |= {
        "best_model": inner.problem.title,
        "estimates": {name: yearly(inner, name, totalled).table(0.05) for name in shown},
    }
    for name, (title, decimals) in shown.items():
        rows = yearly(inner, name, totalled)
        cells = []
        for value, se, status in zip(rows.values, rows.se, rows.status, strict=True):
            mark = _MARKS.get(status, "")
            marks.add(mark)
            error = f"({rounded(se, decimals)}){mark}" if pd.notna(se) else f"({mark})"
            cells.append(f"{'-' if status == CONFOUNDED else rounded(value, decimals)} {error}")
        table[title] = cells + [""] * (len(labels) - len(cells))
    table = table.loc[labels.sort_values(list(labels)).index] if len(labels.columns) > 1 else table
    section.show(table.to_string(index=False, col_space={title: 15 for title, _ in shown.values()}), table)
    for name in ("phi", "p", "lam", *["N"] * (not totalled)):
        section.draw(f"{_YEARLY[name][0].capitalize()}, with 95% intervals.", partial(_plot_rate, fit, name))
    section.code += [f"fit = models.fits[{next(name for name, other in models.fits.items() if other is fit)!r}]"]
    section.code += [f"for name in {list(shown)}:", "    print(fit.estimates(name))"]
    if legend := [f"{mark}: {meaning}" for mark, meaning in _MEANINGS.items() if mark in marks]:
        section.say("; ".join(legend) + ".")
    for _, problem in inner.doubts():
        section.warn(problem)
    for note in model_notes(inner):
        section.say(note)
    capture = inner.estimates("p")
    sound = capture.values[capture.status == OK]
    if np.max(sound, initial=0.0) > 20 * np.min(sound, initial=1.0):
        section.warn(
            "Capture probability varies more than twentyfold in this model. Unless effort did too, it is "
            "standing in for changes in abundance, and neither growth nor abundance can be trusted."
        )


def _groups_in(fit: Results) -> bool:
    return any(block.spec.needs.columns for block in fit_of(fit).problem.design.blocks.values())


def _plot_rate(fit: Results, name: str, ax: Any) -> None:
    fit.plot(name, x="time", ax=ax)
    if name in ("phi", "p"):
        ax.set_ylim(0, 1.02)


def _describe_slopes(section: Section, fits: dict[str, BarkerResults]) -> None:
    rows = {
        rate: [fit.params["N"], fit.bse["N"], *fit.conf_int().loc["N"], fit.naive.params["N"]]
        for rate, fit in fits.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["slope", "se", "2.5%", "97.5%", "naive slope"])
    section.show(
        table.to_string(float_format=number, col_space=10), table.map(number).rename_axis("rate").reset_index()
    )
    section.facts["barker"] = table.set_axis(["slope", "se", "lower", "upper", "naive"], axis=1).to_dict("index")
    if odds := remarks(fits["survival"])[0]:
        section.say(odds)
    verdicts, caveat = [], ""
    for rate, (_, _, lower, upper, _) in rows.items():
        if remarks(fits[rate])[2]:
            verdicts.append("Draw no conclusion before you read the warnings below.")
        elif lower <= 0 <= upper:
            verdicts.append(f"For {rate} the interval includes 0, which is only weak evidence of no effect.")
        else:
            verdicts.append(f"{rate.capitalize()} was {'lower' if upper < 0 else 'higher'} when abundance was high.")
            caveat = caveat or remarks(fits[rate])[1]
    section.say(" ".join(dict.fromkeys([*verdicts, caveat])))
