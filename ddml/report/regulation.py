"""The report's test of density dependence in growth."""

import math
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddml.data.histories import Histories
from ddml.errors import DdmlWarning, ModelError, label
from ddml.inference.mixed.information import stack_size
from ddml.interrupts import interrupts_raised
from ddml.report.density_model import Choice, chosen_model
from ddml.report.sections import Section
from ddml.results.density.test import DensityTest
from ddml.results.goodness import SimulatedFit
from ddml.results.results import Results, fit_of
from ddml.results.summary import number, rounded
from ddml.terms.density.feedback import FIRST
from ddml.terms.density.second_starts import note_other_maximum

# By the cells and directions of one Hessian: the resamples of the test, the unadjusted test and the test of fit.
_RESAMPLES = {1500: (499, 199, 99), 6000: (199, 99, 99), math.inf: (59, 19, 19)}
# A resample costs roughly this share of the fit. A worker takes a second or two to start, and must repay that.
_FITS_A_RESAMPLE, _LEAST_SECONDS_A_WORKER = 0.05, 3.0


class Finding(NamedTuple):
    test: DensityTest
    flaws: list[str]  # that the model allows for
    misfits: bool  # whether the model still fails its test of fit


def describe_growth(section: Section, data: Histories, sites: Sequence[str], n_boot: int | None, seed: int) -> Finding:
    start = time.perf_counter()
    choice, fit, plain = chosen_model(data, sites)
    seconds, rate, resamples = time.perf_counter() - start, choice.rate, _resamples(fit, n_boot)
    test = _tested(fit, resamples.test, seed, seconds)
    word = "growth" if rate == "lam" else "recruitment"
    section.say(
        f"Log {word} is modelled on the log of abundance relative to the second occasion, {choice.about} "
        "(Tenan et al. 2019)."
    )
    if choice.fallback:
        section.say(f"The usual model could not be fitted soundly, so this simpler one has {choice.fallback}.")
    if FIRST in choice.options:
        section.say("Where sites share their good and bad years, this test can reject twice as often as it should.")
    section.say_adjustments(fit.adjustments)
    slope, se = fit.params[f"{rate}.density"], fit.bse[f"{rate}.density"]
    facts = {"Slope, which is biased downward": f"{number(slope)} (se {number(se)})"}
    explained = np.nan
    with suppress(ModelError):
        explained = fit.variance_explained() if FIRST not in choice.options else explained
    if np.isfinite(explained):
        facts[f"Share of yearly variance in {word} explained"] = rounded(explained, 2)
    facts |= {
        "Signed root of the likelihood ratio": rounded(test.statistic, 2),
        "One-sided p-value by simulation": _pvalue_text(test, f", {test.n_failed} failed"),
        "The same by chi-square, which is too small": f"{test.pvalue_asymptotic:.3f}",
    }
    section.facts["density_test"] = _outcome(fit, test) | {
        "seed": seed,
        "variance_explained": explained,
        "model": fit_of(fit).problem.title,
        "adjustments": fit.adjustments,
    }
    options = "".join(f", {name}={text!r}" for name, text in choice.options.items())
    columns = list(choice.data.to_frame())
    section.code += [
        f"pooled = ddml.Histories(data.to_frame()[{columns}], data.intervals, data.times[0], groups={list(sites)})",
        f"density = ddml.fit_adjusted(ddml.DensityPradel, pooled{options})"
        if choice.is_adjusted
        else f"density = ddml.DensityPradel(pooled{options}).fit()",
        f"print(density.summary(), density.density_test(n_boot={resamples.test}, seed={seed}))",
    ]
    if len(fit.adjustments):
        facts["The p-value without the adjustments"] = _unadjusted(
            section, choice, plain, resamples.beside, seed, seconds
        )
    facts["Test of this model's fit, by simulation"], misfits = _checked(section, fit, resamples.check, seed)
    if FIRST not in choice.options and (level := fit.estimates("equilibrium").iloc[0])["status"] == "ok":
        facts[f"Equilibrium, relative to time {label(data.times[1])}"] = (
            f"{level['estimate']:.2f} (se {level['se']:.2f})"
        )
    width = max(map(len, facts)) + 2
    section.show(
        "\n".join(f"{name + ':':{width}}{value}" for name, value in facts.items()),
        pd.DataFrame(facts.items(), columns=["", "value"]),
    )
    for note in note_other_maximum(fit_of(fit)):
        section.say(note)
    section.draw(
        f"Yearly {word} against the index of abundance, with the fitted line.", partial(fit.plot, rate, x="density")
    )
    cured = fit.adjustments[~fit.adjustments["change"].str.startswith("none")]
    return Finding(test, cured["flaw"].tolist(), misfits)


class _Resamples(NamedTuple):
    test: int
    beside: int  # for the unadjusted test
    check: int  # for the test of fit


def _resamples(fit: Results, n_boot: int | None) -> _Resamples:
    """Unless the user says otherwise, a large model gets fewer, so that the report comes within a minute or two."""
    problem = fit_of(fit).problem
    # A mixture takes each study's histories apart, which costs about twice what its cells do.
    work = problem.cost * problem.roles().blocks.n_directions * (2 if "pi" in problem.design.blocks else 1)
    usual = next(numbers for most, numbers in _RESAMPLES.items() if work <= most)
    return _Resamples(*usual) if n_boot is None else _Resamples(n_boot, *(min(n_boot, fewer) for fewer in usual[1:]))


def _outcome(fit: Results, test: DensityTest) -> dict[str, Any]:
    names, slope = (
        ("statistic", "pvalue", "pvalue_se", "pvalue_asymptotic", "n_boot", "n_failed"),
        f"{test.parameter}.density",
    )
    return {"slope": fit.params[slope], "se": fit.bse[slope]} | {name: getattr(test, name) for name in names}


def _pvalue_text(test: DensityTest | SimulatedFit, more: str = "") -> str:
    return f"{test.pvalue:.3f} +/- {test.pvalue_se:.3f} ({test.n_boot} resamples{more})"


def _unadjusted(section: Section, choice: Choice, fit: Results, n_boot: int, seed: int, seconds: float) -> str:
    with warnings.catch_warnings(action="ignore", category=DdmlWarning), suppress(ModelError):
        test = _tested(fit, n_boot, seed, seconds)
        section.facts["unadjusted_density_test"] = _outcome(fit, test)
        arguments = "".join(f", {name}={text!r}" for name, text in choice.plain_options.items())
        section.code.append(
            f"print(ddml.DensityPradel(pooled{arguments}).fit().density_test(n_boot={n_boot}, seed={seed}))"
        )
        return _pvalue_text(test)
    return "none, since that model could not be tested"


def _checked(section: Section, fit: Results, n_boot: int, seed: int) -> tuple[str, bool]:
    """The outcome of the test of fit, and whether it fails."""
    try:
        check = fit.goodness_of_fit(n_boot=n_boot, seed=seed)
    except ModelError:
        return "none, since too few simulated studies could be fitted", False
    numbers = {name: getattr(check, name) for name in ("pvalue", "pvalue_se", "c_hat", "n_boot")}
    section.facts["density_goodness_of_fit"] = numbers | {"measures": check.table.rename_axis("measure").reset_index()}
    section.code.append(f"print(density.goodness_of_fit(n_boot={n_boot}, seed={seed}))")
    if misfits := check.pvalue <= 0.05:
        worst = ((check.table["observed"] - check.table["expected"]) / check.table["sd"]).abs().idxmax()
        section.warn(f"This model still fails its test of fit, most of all in {worst.replace('_', ' ')}.")
    return _pvalue_text(check), misfits


def _workers(seconds: float, n_stacks: int) -> int:
    """For so much work on one core. The result is the same for any number, so the clock may choose."""
    from joblib import cpu_count

    return max(min(cpu_count(), n_stacks, int(seconds / _LEAST_SECONDS_A_WORKER)), 1)


def _tested(fit: Results, n_boot: int, seed: int, seconds_to_fit: float) -> DensityTest:
    n_stacks = math.ceil(n_boot / stack_size(fit_of(fit).problem.roles()))
    if (n_workers := _workers(seconds_to_fit * _FITS_A_RESAMPLE * n_boot, n_stacks)) == 1:
        return fit.density_test(n_boot=n_boot, seed=seed)
    from joblib.externals.loky import get_reusable_executor

    # Elsewhere Ctrl-C ends the command at once, which would leave its workers behind.
    with interrupts_raised():
        try:
            return fit.density_test(n_boot=n_boot, seed=seed, n_jobs=n_workers)
        finally:
            get_reusable_executor(reuse=True).shutdown(kill_workers=True)
