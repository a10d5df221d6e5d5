"""The report's test of density dependence in growth."""

import math
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ddml.core.problem import Null
from ddml.data.histories import Histories
from ddml.data.views import Encounters
from ddml.design.strata import MIXTURE
from ddml.errors import DdmlWarning, ModelError, label
from ddml.inference.resampling import resample_seeds
from ddml.models.density.pradel import DensityPradel
from ddml.report.candidates import WITHIN, cure_words, cured_flaws
from ddml.report.conclusion import LEVEL, Finding, p_text, rate_word
from ddml.report.density_model import Candidate, Choice, candidates, null_of
from ddml.report.ranking import arguments
from ddml.report.sections import Section, joined
from ddml.report.workers import shared_out
from ddml.results.density.test import DensityTest, bootstrap_test
from ddml.results.goodness import SimulatedFit
from ddml.results.results import Results, fit_of
from ddml.results.summary import adjustment_notes, number, rounded
from ddml.selection.adjusted import TRANSIENTS, UNEQUAL, fit_adjusted
from ddml.terms.density.feedback import FIRST
from ddml.terms.density.regulation import doubts_of_zigzag
from ddml.terms.density.second_starts import note_other_maximum

# By the cells and directions of one Hessian: the resamples of the test, of a test beside it and of the test of fit.
_RESAMPLES = {1500: (499, 199, 99), 6000: (199, 99, 99), math.inf: (59, 19, 19)}
_ASSUMED = (
    "Nothing else, such as a run of good or bad weather or a change in the area studied, drove numbers up and then "
    "back. The test of density cannot tell that from regulation."
)
# What it means for each measure of fit to be too low, and too high.
_MISFITS = {
    "deviance": ("the histories vary less than it expects", "the histories vary more than it expects"),
    "transience": ("newly marked animals return too often", "newly marked animals return too seldom"),
    "trap_response": (
        "animals seem to avoid the traps after a capture",
        "animals seem to seek the traps after a capture",
    ),
    "unequal_capture": ("animals are more alike in capture than it expects", "some animals are caught too often"),
}


class _Resamples(NamedTuple):
    test: int
    beside: int
    check: int


@dataclass(frozen=True)
class _Bootstrap:
    resamples: _Resamples
    seed: int
    seconds_to_fit: float

    def test(self, fit: Results, null: Null | None, rate: str, n_boot: int) -> DensityTest:
        """As `fit.density_test`, but with the null hypothesis that is already fitted."""
        if null is None:
            raise ModelError("The model without density did not converge.")
        task = partial(bootstrap_test, null, rate, "less", resample_seeds(self.seed, n_boot), df=1)
        return shared_out(task, fit, n_boot, self.seconds_to_fit)


def describe_growth(
    section: Section, data: Histories, sites: Sequence[str], within: Mapping[str, Any], n_boot: int | None, seed: int
) -> tuple[Finding, Results]:
    """`within` holds the options of the best robust design, if the data have periods."""
    (choice, fit, plain, _, _), test, bootstrap = _first_tested(data, sites, within, n_boot, seed)
    has_periods = Encounters(choice.data).has_periods
    # Periods have their own forms of two of the cures.
    inherited = [UNEQUAL] * (MIXTURE in choice.options.get("p", "")) + [WITHIN] * ("c" in choice.options)
    passing = [TRANSIENTS] * ("transient" in choice.options)
    flaws, doubts = [*passing, *inherited, *cured_flaws(fit)], list[str]()
    _introduce(section, choice, fit, flaws, test, seed)
    facts = _main_facts(section, choice, fit, test, seed)
    columns, source = list(choice.data.to_frame()), "data"
    if Encounters(data).has_periods and not has_periods:
        source = "data.collapse_periods()"
    section.code += [
        f"columns = {source}.to_frame()[{columns}]",
        f"pooled = ddml.Histories(columns, {source}.intervals, data.times[0], groups={list(sites)})",
        f"density = ddml.fit_adjusted(ddml.DensityPradel, pooled{arguments(choice.options)})"
        if choice.is_adjusted
        else f"density = ddml.DensityPradel(pooled{arguments(choice.options)}).fit()",
        f"test = density.density_test(n_boot={test.n_boot}, seed={seed})",
        'print(density.summary(), test, sep="\\n")',
    ]
    if passing or cured_flaws(fit):
        code = f"ddml.DensityPradel(pooled{arguments(choice.plain_options)}).fit()"
        other = _beside(section, "unadjusted_density_test", plain, code, choice.rate, bootstrap)
        facts["The p-value without the adjustments"] = _pvalue_text(other)
        if other is not None:
            section.methods.append(f"We repeated the test without the adjustments ({other.n_boot} studies).")
    if has_periods and "leave" in within:
        other = _by_period(section, choice, bootstrap)
        facts["The p-value with each period as one occasion"] = _pvalue_text(other)
        doubts.append(
            "Some animals seem to leave the study area for a time, which the density model does not allow for."
            + (f" A simpler test that allows for chance absences gives {p_text(other.pvalue)}." if other else "")
        )
    check = _checked(section, fit, bootstrap.resamples.check, seed)
    facts["Test of this model's fit, by simulation"] = _pvalue_text(check)
    section.show_facts(facts)
    if check is not None and check.pvalue <= LEVEL:
        distances = (check.table["observed"] - check.table["expected"]) / check.table["sd"]
        worst = distances.abs().idxmax()
        section.warn(
            f"This model fails its test of fit, most of all since {_MISFITS[worst][int(distances[worst] > 0)]}."
        )
        doubts.append("The density model fails its own test of fit, so treat its result with care.")
    if any(doubts_of_zigzag(fit_of(fit))):
        doubts.append("The fitted numbers zigzag, as sampling error alone can make them do, so the slope is no guide.")
    if uncured := [flaw for flaw in fit.adjustments["flaw"] if flaw not in flaws]:
        doubts.append(f"The data show {joined(uncured)}, which the density model could not allow for.")
    doubts += ["The density model could not allow for the flaws in these data."] * (not choice.is_adjusted)
    for note in note_other_maximum(fit_of(fit)):
        section.say(note)
    section.draw(
        f"Yearly {rate_word(choice.rate)} against the index of abundance, with the fitted line and its 95% band.",
        partial(fit.plot, choice.rate, x="density"),
    )
    return Finding(test, len(fit_of(fit).times), list(dict.fromkeys(flaws)), doubts), fit


def _first_tested(
    data: Histories, sites: Sequence[str], within: Mapping[str, Any], n_boot: int | None, seed: int
) -> tuple[Candidate, DensityTest, _Bootstrap]:
    """A model whose simulated studies mostly fail gives way to the next, like one that cannot be fitted."""
    start = time.perf_counter()
    for found in candidates(data, sites, within):
        bootstrap = _Bootstrap(_resamples(found, n_boot), seed, time.perf_counter() - start)
        with suppress(ModelError):
            test = bootstrap.test(found.fit, found.null, found.choice.rate, bootstrap.resamples.test)
            for warning in found.caught:
                warnings.warn(warning.message, stacklevel=1)
            return found, test, bootstrap
    raise ModelError(
        "These data can give no test, since too few new animals or recaptures follow the first occasions to show how "
        "growth changes with abundance, even with constant survival and capture."
    )


def _resamples(found: Candidate, n_boot: int | None) -> _Resamples:
    """Unless the user says otherwise, a large model gets fewer, so that the report comes within a minute or two."""
    problem = fit_of(found.fit).problem
    has_classes = "pi" in problem.design.blocks
    # A mixture takes each study's histories apart, which costs about twice what its cells do.
    work = problem.cost * problem.roles().blocks.n_directions * (2 if has_classes else 1)
    usual = next(numbers for most, numbers in _RESAMPLES.items() if work <= most)
    if n_boot is not None:
        return _Resamples(n_boot, *(min(n_boot, fewer) for fewer in usual[1:]))
    # A slope above 0 has a large p-value, which is not worth minutes to refine.
    return _Resamples(*_RESAMPLES[math.inf] if has_classes and found.null.root > 0 else usual)


def _introduce(
    section: Section, choice: Choice, fit: Results, flaws: Sequence[str], test: DensityTest, seed: int
) -> None:
    word, has_periods = rate_word(choice.rate), Encounters(choice.data).has_periods
    model = f"on the log of abundance relative to the second {'period' if has_periods else 'occasion'}, {choice.about}"
    section.say(f"Does {word} slow when numbers are high? Log {word} is modelled {model} (Tenan et al. 2019).")
    if has_periods:
        section.say(
            "The captures within each period give its chance of capture. No animal is taken to leave for a time."
            + " As in the best robust design, recaptures have a chance of their own." * ("c" in choice.options)
            + " As there, animals belong to two classes of catchability for life." * (MIXTURE in choice.options["p"])
        )
    if choice.fallback:
        section.say(f"These data do not support the usual model, so this simpler one has {choice.fallback}.")
    if "transient" in choice.options:
        section.say("The data show transients, so the model has a share of them that varies over sites and years.")
    for note in adjustment_notes(fit_of(fit)):
        section.say(note)
    section.assumed.append(_ASSUMED)
    section.assumed += ["Density acts with the same strength at every site."] * (FIRST in choice.options)
    section.methods += [
        f"To test for density dependence, we modelled log {word} in Pradel's model {model} (Tenan et al. 2019), and "
        "integrated out the random effects by Laplace's approximation."
        + " This model used the captures within periods, and had no temporary emigration." * has_periods
        + f" As the data did not support a fuller model, it had {choice.fallback}." * bool(choice.fallback)
        + f" It allowed for {cure_words(list(dict.fromkeys(flaws)))}." * bool(flaws),
        "We tested the slope by a one-sided likelihood-ratio test, with a parametric bootstrap of "
        f"{test.n_boot:,} studies simulated without density dependence (Dennis and Taper 1994; seed {seed}).",
    ]


def _main_facts(section: Section, choice: Choice, fit: Results, test: DensityTest, seed: int) -> dict[str, str]:
    outcome, explained, is_one = _outcome(fit, test), np.nan, FIRST not in choice.options
    facts = {"Slope, which is biased downward": f"{number(outcome['slope'])} (se {number(outcome['se'])})"}
    with suppress(ModelError):
        explained = fit.variance_explained() if is_one else explained
    if np.isfinite(explained):
        facts[f"Share of yearly variance in {rate_word(choice.rate)} explained"] = rounded(explained, 2)
    if is_one and (level := fit.estimates("equilibrium").iloc[0])["status"] == "ok" and np.isfinite(level["se"]):
        second = label(fit_of(fit).times[1])
        facts[f"Equilibrium, relative to time {second}"] = f"{level['estimate']:.3g} (se {level['se']:.2g})"
    section.facts["density_test"] = outcome | {
        "seed": seed,
        "variance_explained": explained,
        "model": fit_of(fit).problem.title,
        "adjustments": fit.adjustments,
    }
    return facts | {
        "Signed root of the likelihood ratio": rounded(test.statistic, 2),
        "One-sided p-value by simulation": _pvalue_text(test, f", {test.n_failed} failed"),
        "The same by chi-square, which is too small": f"{test.pvalue_asymptotic:.3f}",
    }


def facts_of_test(test: DensityTest) -> dict[str, Any]:
    names = ("statistic", "pvalue", "pvalue_se", "pvalue_asymptotic", "n_boot", "n_failed")
    return {name: getattr(test, name) for name in names}


def _outcome(fit: Results, test: DensityTest) -> dict[str, Any]:
    slope = f"{test.parameter}.density"
    return {"slope": fit.params[slope], "se": fit.bse[slope]} | facts_of_test(test)


def _pvalue_text(test: DensityTest | SimulatedFit | None, more: str = "") -> str:
    if test is None:
        return "none, since too few fits succeeded"
    return f"{test.pvalue:.3f} +/- {test.pvalue_se:.3f} ({test.n_boot} resamples{more})"


def _beside(
    section: Section, key: str, fit: Results, code: str, rate: str, bootstrap: _Bootstrap
) -> DensityTest | None:
    """The test of another model, which `code` fits."""
    with warnings.catch_warnings(action="ignore", category=DdmlWarning), suppress(ModelError):
        if fit.converged and np.isfinite(fit.bse[f"{rate}.density"]):
            test = bootstrap.test(fit, null_of(fit, rate), rate, bootstrap.resamples.beside)
            section.facts[key] = _outcome(fit, test)
            section.code.append(f"print({code}.density_test(n_boot={test.n_boot}, seed={bootstrap.seed}))")
            return test
    return None


def _by_period(section: Section, choice: Choice, bootstrap: _Bootstrap) -> DensityTest | None:
    """Where a period is one occasion, an animal that is away by chance is merely missed."""
    options = {name: text for name, text in choice.options.items() if name not in ("c", "lifelong")}
    options["p"] = options["p"].replace(f" + {MIXTURE}", "").replace(f"~{MIXTURE}", "~1")
    with warnings.catch_warnings(action="ignore", category=DdmlWarning), suppress(ModelError):
        fit = fit_adjusted(DensityPradel, choice.data.collapse_periods(), **options)
        code = f"ddml.fit_adjusted(ddml.DensityPradel, pooled.collapse_periods(){arguments(options)})"
        if test := _beside(section, "collapsed_density_test", fit, code, choice.rate, bootstrap):
            section.methods.append(
                f"We repeated the test with each period as one occasion ({test.n_boot} studies), which allows for "
                "random temporary emigration."
            )
        return test
    return None


def _checked(section: Section, fit: Results, n_boot: int, seed: int) -> SimulatedFit | None:
    try:
        with warnings.catch_warnings(record=True, action="always", category=DdmlWarning) as caught:
            check = fit.goodness_of_fit(n_boot=n_boot, seed=seed)
    except ModelError:
        return None
    # The section has several simulations, and a reader would take these to be about the test of density.
    for warning in caught:
        warnings.warn(f"About the test of this model's fit: {warning.message}", warning.category, stacklevel=1)
    numbers = {name: getattr(check, name) for name in ("pvalue", "pvalue_se", "c_hat", "n_boot")}
    section.facts["density_goodness_of_fit"] = numbers | {"measures": check.table.rename_axis("measure").reset_index()}
    section.code.append(f"print(density.goodness_of_fit(n_boot={n_boot}, seed={seed}))")
    section.methods.append(f"We checked the density model's fit against {n_boot} studies simulated from it.")
    return check
