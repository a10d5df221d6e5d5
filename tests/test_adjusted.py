"""Models that allow for the flaws of real studies, and fits that finish on them."""

import json

import numpy as np
import pandas as pd
import pytest

import ddml
from ddml.cli.main import main
from ddml.likelihoods.association import flaw_scores
from ddml.results.density.test import bootstrap_test
from ddml.results.results import fit_of
from ddml.terms.integrated.records import deviance_at_modes
from tests.flawed import FLAWED, Flaws, flawed_captures, flawed_study, scheme_study

SITES = {"lam": "~density + (1|site) + (1|site:time)", "phi": "~1", "p": "~(1|site:time)", "lam_first": "~(1|site)"}


def study(flaws, seed=0):
    return flawed_study(np.random.default_rng(seed), flaws)


def test_the_signed_tests_are_standard_normal_without_a_flaw():
    rng, scores = np.random.default_rng(0), []
    for _ in range(200):
        caught = flawed_captures(rng, Flaws(n_occasions=8, initial=150, phi=0.75))[0]
        scores.append(flaw_scores(caught, np.ones(len(caught), dtype=int), rng.integers(3, size=len(caught))))
    np.testing.assert_allclose(np.mean(scores, axis=0), 0, atol=0.22)
    np.testing.assert_allclose(np.std(scores, axis=0), 1, atol=0.15)


@pytest.mark.parametrize(
    ("name", "model", "changes"),
    [
        ("clean", ddml.Pradel, []),
        ("transients", ddml.Pradel, ["transient='~1'"]),
        ("transients", ddml.CJS, ["I(time == cohort) in phi"]),
        ("pulses of transients", ddml.DensityPradel, ["transient='~(1|time)'"]),
        ("trap-shy", ddml.POPAN, ["just_caught in p"]),
        ("trap-happy", ddml.CJS, ["just_caught in p"]),
        ("unequal capture", ddml.DensityPradel, ["mixture in p"]),
        ("rising effort", ddml.DensityPradel, ["Time in p"]),
    ],
)
def test_each_flaw_gets_its_cure_and_survival_comes_right(name, model, changes):
    options = {} if model is ddml.DensityPradel else {"p": "~time"}
    fit = ddml.fit_adjusted(model, study(FLAWED[name]._replace(initial=1000)), **options)
    assert list(fit.adjustments) == ["flaw", "evidence", "change"]
    assert fit.adjustments["change"].tolist() == changes
    assert fit.estimates("phi")["estimate"].iloc[-1] == pytest.approx(0.6, abs=0.05)


def test_what_no_term_answers_gets_c_hat_which_is_saved_with_its_reason(tmp_path):
    frame = study(Flaws(sd_growth=0.0)).to_frame()
    fit = ddml.fit_adjusted(ddml.CJS, ddml.Histories(frame.assign(freq=2 * frame["freq"])), p="~time")
    assert fit.adjustments["flaw"].iloc[-1] == "overdispersion"
    assert 1.4 < fit.c_hat < 3
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(ddml.load(tmp_path / "fit.json").adjustments, fit.adjustments)
    assert "Adjusted for overdispersion" in str(fit.summary())


@pytest.mark.filterwarnings("ignore::ddml.DdmlWarning")
def test_unequal_capture_is_warned_of_where_no_mixture_can_answer_it():
    data = study(Flaws(n_occasions=10, initial=1000, phi=0.8, sd_animals=2.0))
    with pytest.warns(ddml.ReliabilityWarning, match="show unequal capture"):
        fit = ddml.fit_adjusted(ddml.CountIndexPradel, data, counts=data.counts()["n"].tolist(), phi="~1")
    assert fit.adjustments.set_index("flaw")["change"]["unequal capture"].startswith("none")


def test_a_flaw_without_a_cure_is_warned_of():
    with pytest.warns(ddml.ReliabilityWarning, match="transients.*POPAN has no transients"):
        assert ddml.fit_adjusted(ddml.POPAN, study(FLAWED["transients"]), p="~time").c_hat > 1
    with pytest.raises(ddml.ModelError, match="takes the class"):
        ddml.fit_adjusted(study(Flaws()), ddml.CJS)


@pytest.mark.slow
@pytest.mark.parametrize("model", [ddml.Pradel, ddml.DensityPradel])
def test_the_simulated_test_of_fit_rejects_only_the_wrong_model(model):
    data = study(FLAWED["transients"]._replace(n_occasions=10, initial=1000, sd_growth=0.0, sd_phi=0.0, sd_p=0.0))
    wrong, right = (model(data, **more).fit().goodness_of_fit(n_boot=39, seed=1) for more in ({}, {"transient": "~1"}))
    assert wrong.pvalue == wrong.table["pvalue"]["transience"] == 1 / 40
    assert right.pvalue > 0.05
    assert right.c_hat == pytest.approx(1, abs=0.2)


def test_c_hat_tests_twins_as_the_single_animals_that_they_are():
    frame = study(Flaws(slope=-0.5)).to_frame()
    single, twins = (ddml.DensityPradel(ddml.Histories(frame.assign(freq=n * frame["freq"]))).fit() for n in (1, 2))
    plain, weighed = single.density_test(n_boot=19, seed=1), twins.with_c_hat(2).density_test(n_boot=19, seed=1)
    assert weighed.statistic == pytest.approx(plain.statistic, abs=0.01)
    assert np.median(np.abs(weighed.simulated - plain.simulated)) < 0.05


def test_a_failed_resample_counts_against_the_finding():
    class Null:
        root, stack_size = -2.0, 100

        def resamples(self, seeds):
            return np.array([np.nan, np.nan, -3.0, *[0.0] * 96])

    test = bootstrap_test(Null(), "lam", "less", [None] * 99, 1, 1)
    assert (test.pvalue, test.n_failed) == (0.04, 2)
    assert test.pvalue_se == pytest.approx(np.sqrt(0.04 * 0.96 / 99))


def test_the_last_change_in_density_is_a_lag_that_the_test_leaves_free():
    data = study(FLAWED["alternating years"])
    change, lag = (
        ddml.DensityPradel(data, lam=f"~density + {term}(density) + (1|time)").fit() for term in ("diff", "lag")
    )
    assert change.llf == pytest.approx(lag.llf, abs=1e-3)
    assert change.params["lam.diff(density)"] == pytest.approx(-lag.params["lam.lag(density)"], abs=0.01)
    assert change.density_test(n_boot=19, seed=1).alternative == "less"


@pytest.mark.filterwarnings("ignore::ddml.ReliabilityWarning")
@pytest.mark.parametrize(
    ("flaws", "seed"),
    [(FLAWED["long-lived"], 10), (Flaws(n_occasions=12), 19), (Flaws(initial=30, p=0.25), 3)]
    + [(Flaws(phi=0.93, sd_growth=0.05, initial=150, p=0.4), seed) for seed in (0, 5)],
)
def test_hard_density_fits_finish_with_an_error_for_the_slope(flaws, seed):
    fit = ddml.DensityPradel(study(flaws, seed)).fit()
    assert fit.converged
    assert np.isfinite(fit.bse["lam.density"])


def test_recruitment_near_zero_is_warned_of():
    with pytest.warns(ddml.ReliabilityWarning, match="Model recruitment instead"):
        assert ddml.DensityPradel(study(Flaws(10, phi=0.8, growth=0.8, sd_growth=0.0, sd_phi=0.0), 4)).fit().converged


@pytest.mark.filterwarnings("ignore::ddml.RangeWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_constant_model_fits_a_closed_population(seed):
    data = study(Flaws(10, 1000, 0.99999, 0.9, 0.99999, sd_growth=0.0, sd_phi=0.0, sd_p=0.0), seed)
    fit = ddml.Pradel(data).fit()
    assert fit.converged
    assert fit.llf == pytest.approx(ddml.Pradel(data, f="~1").fit().llf, abs=0.01)


def test_resamples_with_few_transients_do_not_fail(shared):
    fit = ddml.DensityPradel(ddml.read(shared / "data" / "hoopoe" / "breeders.csv"), transient="~(1|time)").fit()
    assert fit.density_test(n_boot=19, seed=1).n_failed == 0


def test_the_hoopoes_second_maximum_is_named(shared):
    summary = " ".join(str(ddml.DensityPradel(ddml.read(shared / "data/hoopoe/breeders.csv")).fit().summary()).split())
    assert "second maximum" in summary
    assert "reports the higher" in summary


def test_each_site_has_its_own_index_and_the_slope_may_follow_a_covariate():
    rng = np.random.default_rng(0)
    parts = [scheme_study(rng, Flaws(slope=slope), 4, missed=0.1).to_frame() for slope in (-0.2, -1.0)]
    frame = pd.concat(part.assign(forest=forest, site=part["site"] + "ab"[forest]) for forest, part in enumerate(parts))
    fit = ddml.DensityPradel(
        ddml.Histories(frame), **SITES | {"lam": "~density * forest + (1|site) + (1|site:time)"}
    ).fit()
    assert abs(fit.params["lam.density:forest"] + 0.8) < 2.5 * fit.bse["lam.density:forest"] < 0.8
    assert fit.estimates("index").query("time == 15")["estimate"].nunique() == 8


@pytest.mark.slow
def test_analyze_keeps_sites_apart_and_shows_both_tests(tmp_path, capsys):
    flaws = Flaws(n_occasions=10, initial=150, slope=-0.8, transients=0.4, confirmed=0.3)
    frame = scheme_study(np.random.default_rng(0), flaws, 3, missed=0.15).to_frame()
    frame.rename(columns={"site": "station"}).to_csv(tmp_path / "a.csv", index=False)
    assert main(["analyze", str(tmp_path / "a.csv"), "--n-boot", "19", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert "transient" in facts["best_model"]
    assert "(1|station:time)" in facts["density_test"]["model"]
    assert "omega" in facts["density_test"]["model"]
    assert all(
        facts[key]["pvalue_se"] > 0 for key in ("density_test", "unadjusted_density_test", "density_goodness_of_fit")
    )


@pytest.mark.filterwarnings("ignore::ddml.DdmlWarning")
def test_an_integrated_model_is_tested_by_its_recaptures_and_broods():
    formulas = dict.fromkeys(("phi_juvenile", "phi_adult", "fecundity", "p"), "~1")
    fit = ddml.IPM(ddml.simulate_population(n_years=8, seed=1).data, **formulas).fit()
    check = fit.goodness_of_fit(n_boot=19, seed=1).table.loc["deviance"]
    drawn = [deviance_at_modes(fit_of(ddml.IPM(fit.simulate(seed=seed), **formulas).fit())) for seed in range(10)]
    # The m-arrays and broods of eight years have some fifty cells with animals expected in them.
    assert 10 < check["expected"] < 70
    assert np.mean(drawn) == pytest.approx(check["expected"], abs=check["sd"])
