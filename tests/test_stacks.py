"""Resamples that are fitted together must give what each gives alone."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ddml
from ddml.core.estimator import estimate
from ddml.inference.parallel import task_seeds
from ddml.results.density.slopes import every_slope, null_fit
from ddml.results.intervals import profiles
from ddml.results.results import fit_of
from ddml.terms.density import null as null_module
from ddml.terms.density import population
from tests.populations import regulated_study, release_study, robust_study, steady_study

pytestmark = pytest.mark.filterwarnings("ignore::ddml.DdmlWarning")
STEADY = {"phi": "~1", "p": "~1"}


def regulated(seed=0):
    return regulated_study(np.random.default_rng(seed), 12, -0.6, sd=0.15)


def two_sites():
    frames = [regulated(seed).histories().to_frame().assign(site=site) for seed, site in enumerate("ab")]
    return ddml.Histories(pd.concat(frames))


def counts():
    return pd.DataFrame({"time": range(1, 13), "count": np.random.default_rng(0).poisson(regulated().size)})


MODELS = {
    "default": lambda: ddml.DensityPradel(regulated().histories()),
    "two sites": lambda: ddml.DensityPradel(two_sites(), lam="~density + (1|site:time)", **STEADY),
    "losses": lambda: ddml.DensityPradel(steady_study(np.random.default_rng(0), 10, loss=0.1).histories(), eta="~1"),
    "trap": lambda: ddml.DensityPradel(regulated().histories(), p="~just_caught", phi="~1"),
    "mixture": lambda: ddml.DensityPradel(robust_study(np.random.default_rng(0), 8, p=[0.2, 0.7])[0], p="~mixture"),
    "joint": lambda: ddml.JointPradel(regulated().histories(), abundance=counts(), growth="density", **STEADY),
    "IPM": lambda: ddml.IPM(ddml.simulate_population(n_years=16, seed=1).data),
    "IPM with Poisson counts": lambda: ddml.IPM(ddml.simulate_population(seed=1).data, count_error="poisson"),
}


@functools.cache
def fitted(name):
    return MODELS[name]().fit()


@functools.cache
def null_of(name):
    fit = fit_of(fitted(name))
    return null_fit(fit, dict.fromkeys(every_slope(fit)[:1], 0.0))


@pytest.mark.parametrize("name", MODELS)
def test_a_stack_gives_the_statistics_of_lone_refits(name):
    null, seeds = null_of(name), task_seeds(0, 6)
    together = null.resamples(seeds)
    assert len(np.unique(together[np.isfinite(together)])) >= 5
    np.testing.assert_allclose(together, [null.resamples([seed])[0] for seed in seeds], atol=1e-3)


@pytest.mark.parametrize("name", ["default", "IPM"])
def test_a_stack_finds_the_maxima_of_whole_fits(name):
    """Each simulated study is fitted afresh, and then tested as real data would be."""
    null, seeds = null_of(name), task_seeds(0, 6)
    fits = [estimate(null.problem.with_data(resample.study)) for resample in null.drawn(seeds)]
    roots = np.array([null_fit(fit, null.held).root for fit in fits])
    # A refit stops when it expects to gain under 0.01, and a statistic has two of them.
    stacked = null.resamples(seeds)
    np.testing.assert_allclose(stacked * np.abs(stacked) / 2, roots * np.abs(roots) / 2, atol=0.02)


def test_limits_on_memory_only_split_the_stack(monkeypatch):
    null, seeds = null_of("default"), task_seeds(0, 7)
    whole = null.resamples(seeds)
    monkeypatch.setattr(population, "_MOST_CELLS", 3000)
    monkeypatch.setattr(null_module, "_MOST_HISTORIES", 5000)
    np.testing.assert_allclose(null.resamples(seeds), whole, atol=1e-3)


def test_a_population_that_explodes_leaves_the_others_alone():
    null = null_of("default")
    points = np.tile(null.truth, (3, 1))
    points[1, null.problem.design.slices["lam"].start] = 4.0

    def drawn(rows):
        rngs = [np.random.default_rng(row) for row in rows]
        return list(population.draw_populations(null.problem, points[rows], rngs, null.first_sizes))

    first, exploded, last = drawn([0, 1, 2])
    assert "without bound" in str(exploded)
    assert [first.fingerprint, last.fingerprint] == [drawn([row])[0].fingerprint for row in (0, 2)]


@pytest.mark.parametrize(
    ("name", "quantity"), [pytest.param("IPM", "phi_adult", marks=pytest.mark.slow), ("random survival", "phi")]
)
def test_ends_that_are_sought_directly_lie_on_the_profile(name, quantity, monkeypatch):
    rng = np.random.default_rng(0)
    survival = expit(0.5 * rng.standard_normal(7))
    data = ddml.Histories(release_study(rng, 8, 300, phi=survival))
    fit = fitted(name) if name in MODELS else ddml.CJS(data, phi="~(1|time)").fit()
    rows, inner = np.arange(3), fit_of(fit)
    arguments = inner, inner.quantity(quantity), inner.estimates(quantity), 1.96, rows
    direct = profiles._direct_ends(*arguments)[..., 0]
    monkeypatch.setattr(profiles, "_direct_ends", lambda *_: np.full((3, 2, 2), np.nan))
    # An end that is not found is left to the search along the profile.
    is_found = np.isfinite(direct)
    assert is_found.sum() >= 5
    np.testing.assert_allclose(direct[is_found], profiles._ends(*arguments)[..., 0][is_found], atol=5e-4)
