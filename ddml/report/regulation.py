"""The report's test of density dependence in growth, and its conclusion."""

import math
import time
from collections.abc import Sequence
from functools import partial

import pandas as pd

from ddml.data.histories import Histories
from ddml.errors import label, listing
from ddml.inference.mixed.information import stack_size
from ddml.interrupts import interrupts_raised
from ddml.models.density.pradel import DensityPradel
from ddml.report.candidates import grouped_by
from ddml.report.sections import Section
from ddml.results.density.test import DensityTest
from ddml.results.results import Results, fit_of
from ddml.results.summary import number, rounded

_SHORT = 10
# A resample costs roughly this share of the fit. A worker takes a second or two to start, and must repay that.
_FITS_A_RESAMPLE, _LEAST_SECONDS_A_WORKER = 0.05, 3.0


def describe_growth(section: Section, data: Histories, n_boot: int, seed: int) -> DensityTest:
    model, start = DensityPradel(grouped_by(data, [])), time.perf_counter()
    fit = model.fit()
    seconds, n_stacks = (
        (time.perf_counter() - start) * _FITS_A_RESAMPLE * n_boot,
        n_boot / stack_size(fit_of(fit).problem.roles()),
    )
    test = _tested(fit, n_boot, seed, _workers(seconds, math.ceil(n_stacks)))
    section.say(
        "Log growth is modelled on the log of abundance relative to the second occasion, for all animals together, "
        "with random yearly variation in growth, survival and capture (Tenan et al. 2019)."
    )
    slope, explained = {"slope": fit.params["lam.density"], "se": fit.bse["lam.density"]}, fit.variance_explained()
    outcome = {name: getattr(test, name) for name in ("statistic", "pvalue", "pvalue_asymptotic", "n_boot", "n_failed")}
    section.facts["density_test"] = slope | outcome | {"seed": seed, "variance_explained": explained}
    facts = {
        "Slope, which is biased downward": f"{number(fit.params['lam.density'])} (se {number(fit.bse['lam.density'])})",
        "Share of yearly variance in growth explained": rounded(explained, 2),
        "Signed root of the likelihood ratio": rounded(test.statistic, 2),
        "One-sided p-value by simulation": f"{test.pvalue:.3f} ({n_boot} resamples, {test.n_failed} failed)",
        "The same by chi-square, which is too small": f"{test.pvalue_asymptotic:.3f}",
    }
    level = fit.estimates("equilibrium").iloc[0]
    if level["status"] == "ok":
        facts[f"Equilibrium, relative to time {label(data.times[1])}"] = (
            f"{level['estimate']:.2f} (se {level['se']:.2f})"
        )
    width = max(map(len, facts)) + 2
    section.show(
        "\n".join(f"{name + ':':{width}}{value}" for name, value in facts.items()),
        pd.DataFrame(facts.items(), columns=["", "value"]),
    )
    section.draw(
        "Yearly growth against the index of abundance, with the fitted line.", partial(fit.plot, "lam", x="density")
    )
    section.code += [
        'pooled = ddml.Histories(data.to_frame()[["ch", "freq"]], data.intervals, data.times[0])',
        "density = ddml.DensityPradel(pooled).fit()",
        f"print(density.summary(), density.density_test(n_boot={n_boot}, seed={seed}))",
    ]
    return test


def _workers(seconds: float, n_stacks: int) -> int:
    """For so much work on one core. The result is the same for any number, so the clock may choose."""
    from joblib import cpu_count

    return max(min(cpu_count(), n_stacks, int(seconds / _LEAST_SECONDS_A_WORKER)), 1)


def _tested(fit: Results, n_boot: int, seed: int, n_workers: int) -> DensityTest:
    if n_workers == 1:
        return fit.density_test(n_boot=n_boot, seed=seed)
    from joblib.externals.loky import get_reusable_executor

    # Elsewhere Ctrl-C ends the command at once, which would leave its workers behind.
    with interrupts_raised():
        try:
            return fit.density_test(n_boot=n_boot, seed=seed, n_jobs=n_workers)
        finally:
            get_reusable_executor(reuse=True).shutdown(kill_workers=True)


def conclusion(test: DensityTest | None, n_occasions: int, failed: Sequence[str]) -> str:
    """`failed` names the tests of fit that reject."""
    if n_occasions < _SHORT and test is not None and test.pvalue <= 0.05:
        verdict = (
            f"Growth was lower when abundance was high (p = {test.pvalue:.3f}), but one or two years can decide that, "
            "as when effort or the study area grew at the start."
        )
    else:
        verdict = _verdict(test, n_occasions)
    short = f"A series of {n_occasions} occasions is too short to say much about density. " * (n_occasions < _SHORT)
    cause = "Transients or unequal catchability bias these estimates, and can mimic density dependence"
    if "total" in failed:
        return f"The data fail the tests of fit. {cause}, so do not rely on what follows. {short}{verdict}"
    return short + verdict + f" But the data fail test {listing(failed)} of fit. {cause}." * bool(failed)


def _verdict(test: DensityTest | None, n_occasions: int) -> str:
    if test is None:
        return "Density dependence in growth could not be tested, so these data say nothing for it or against it."
    if test.pvalue <= 0.05:
        return (
            f"Growth was lower when abundance was high, by more than chance explains (p = {test.pvalue:.3f}). That is "
            "evidence that the population is regulated; it does not show by what, and it assumes that the model fits."
        )
    return (
        f"These data do not show that density regulates growth (p = {test.pvalue:.2f}). Nor do they show that it does "
        f"not: over {n_occasions} occasions the test can miss even strong regulation."
    )
