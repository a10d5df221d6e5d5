"""Estimates and errors against known truths, and each model's own simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ddml
from tests import plain
from tests.conftest import histories
from tests.populations import run_study, scheduled_study, steady_study


def assert_unbiased(rows, truth):
    errors = np.array([row["estimate"] for row in rows]) - truth
    assert abs(errors.mean()) < 3.5 * errors.std() / np.sqrt(len(rows))


def assert_calibrated(rows, truth):
    """The estimates are unbiased, and their errors match their spread to 20%."""
    assert_unbiased(rows, truth)
    assert np.mean([row["se"] for row in rows]) == pytest.approx(np.std([row["estimate"] for row in rows]), rel=0.2)


@pytest.mark.parametrize("population", [scheduled_study, steady_study])
@pytest.mark.slow
def test_growth_is_unbiased_when_a_third_of_captures_are_lost(population):
    rng = np.random.default_rng(0)
    studies = (population(rng, 6, initial=1000, phi=0.7, f=0.5, p=0.5, loss=0.3) for _ in range(120))
    fits = [ddml.Pradel(study.histories(), eta="~1").fit() for study in studies]
    for name, truth in {"phi": 0.7, "p": 0.5, "eta": 0.7, "lam": 1.2, "lam_realized": 1.2 * 0.85}.items():
        rows = [fit.estimates(name).iloc[0] for fit in fits]
        assert_unbiased(rows, truth)
        # Where recruits follow the true size, chance growth compounds, and no Pradel likelihood holds that.
        if population is scheduled_study or not name.startswith("lam"):
            assert_calibrated(rows, truth)


@pytest.mark.slow
def test_popan_recovers_a_superpopulation_with_losses():
    rng, fits, sizes = np.random.default_rng(0), [], []
    for _ in range(120):
        entries = rng.multinomial(2000, [0.4, 0.15, 0.15, 0.15, 0.15])
        study = run_study(rng, 5, entries[0], lambda t, n: 0.7, lambda t, n, new=entries: new[t + 1], 0.4, loss=0.2)
        fits.append(ddml.POPAN(study.histories()).fit())
        sizes.append(study.size[3])
    for name, truth in {"phi": 0.7, "pent": 0.15, "N_super": 2000, "B": 300}.items():
        assert_calibrated([fit.estimates(name).iloc[0] for fit in fits], truth)
    assert np.mean([fit.estimates("N")["estimate"][3] for fit in fits]) == pytest.approx(np.mean(sizes), rel=0.015)


@pytest.mark.slow
def test_intervals_cover_expected_abundance_when_nearly_all_are_caught():
    rng = np.random.default_rng(0)
    entries = rng.multinomial(220, np.array([100, 30, 30, 30, 30]) / 220, size=100)
    studies = (run_study(rng, 5, new[0], lambda t, n: 0.7, lambda t, n, new=new: new[t + 1], 0.95) for new in entries)
    rows = [ddml.Pradel(study.histories(), f="~time").fit().estimates("N").iloc[2] for study in studies]
    assert np.mean([row["lower"] < 100 < row["upper"] for row in rows]) >= 0.88


def assert_drawn_from(data, chances):
    frame = data.to_frame()
    counts = frame["freq"].abs().groupby([frame["ch"], frame["freq"] < 0]).sum()
    assert set(counts.index) <= set(chances)
    expected = counts.sum() * pd.Series(chances) / sum(chances.values())
    assert stats.chisquare(counts.reindex(expected.index, fill_value=0), expected).pvalue > 0.001


def test_simulated_histories_have_their_model_probabilities():
    data, every = histories({"1000": 30_000}, intervals=[1, 2, 0.5]), plain.every_history(4)
    phi, lam, p, fixed = 0.7**data.intervals, 1.1**data.intervals, [0.4] * 4, {"phi": 0.7, "p": 0.4}

    drawn = ddml.CJS(data, fixed=fixed).simulate([], seed=0)
    assert_drawn_from(drawn, {(h, False): plain.cjs(h, False, phi, p) for h in every if h[0] == "1"})

    drawn = ddml.Pradel(data, fixed=fixed | {"lam": 1.1, "eta": 0.8}).simulate([], seed=0)
    fates = [(h, lost) for h in every for lost in (False, True) if not (lost and h[-1] == "1")]
    assert_drawn_from(drawn, {fate: plain.pradel(*fate, phi, p, lam, [0.8] * 3) for fate in fates})
    assert drawn.n_animals == 30_000

    drawn = ddml.POPAN(data, fixed=fixed | {"pent": 0.2, "N": 50_000}).simulate([], seed=0)
    chances = {(h, False): plain.with_entries(h, False, [0.4, 0.2, 0.2, 0.2], phi, p) for h in every}
    assert_drawn_from(drawn, chances)
    assert stats.binomtest(drawn.n_animals, 50_000, sum(chances.values())).pvalue > 0.001


@pytest.mark.parametrize("family", [ddml.CJS, ddml.Pradel, ddml.POPAN])
def test_a_fit_simulates_data_of_the_same_design(family):
    rng = np.random.default_rng(0)
    frames = [
        steady_study(rng, 5, 1500, phi, loss=0.1).histories().to_frame().assign(g=f"g{phi}") for phi in (0.5, 0.8)
    ]
    data = ddml.Histories(pd.concat(frames), [1, 1, 2, 1], 1990)
    fit = family(data, phi="~g").fit()
    drawn = fit.simulate(seed=1)
    pd.testing.assert_frame_equal(drawn.to_frame(), fit.simulate(seed=1).to_frame())
    assert not drawn.to_frame().equals(fit.simulate(seed=2).to_frame())
    assert (drawn.groups, drawn.times.tolist()) == (["g"], data.times.tolist())
    assert drawn.counts()["d"].sum() / drawn.counts()["n"].sum() == pytest.approx(0.1, abs=0.015)
    assert ((family(drawn, phi="~g").fit().params - fit.params).abs() < 4 * fit.bse).all()
    if family is ddml.CJS:
        assert drawn.counts()["u"].tolist() == data.counts()["u"].tolist()
