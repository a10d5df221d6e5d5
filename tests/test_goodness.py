"""Fit tests, expected counts and c-hat."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ddml
from tests import plain
from tests.conftest import histories
from tests.populations import release_study, steady_study


def simulated_tests(seed, **options):
    return ddml.goodness_of_fit(ddml.Histories(release_study(np.random.default_rng(seed), **options)))


def test_components_are_the_tables_written_out():
    frame = release_study(np.random.default_rng(0), n_occasions=6, releases=600, loss=0.1)
    found = ddml.goodness_of_fit(ddml.Histories(frame)).components.set_index(["test", "time"])
    ch = frame["ch"]
    here, old, following = ch.str[2] == "1", ch.str[:2] != "00", ch.str[3:].str.find("1")
    released, known = here & ((following >= 0) | (frame["freq"] > 0)), (here | old) & (following >= 0)
    tables = {
        "3.SR": (old[released], following[released] >= 0),
        "3.SM": (old[here & known], following[here & known]),
        "2.CT": (here[known], following[known] == 0),
        "2.CL": (here[known & (following > 0)], following[known & (following > 0)]),
    }
    for test, sides in tables.items():
        expected = stats.chi2_contingency(pd.crosstab(*sides), correction=False)
        row = found.loc[test, 3]
        assert row[["statistic", "df", "pvalue"]].tolist() == pytest.approx(
            [expected.statistic, expected.dof, expected.pvalue]
        )


def test_a_sparse_table_takes_fishers_test():
    with pytest.warns(ddml.ReliabilityWarning, match="sparse"):
        tests = ddml.goodness_of_fit(histories({"111": 3, "011": 1, "010": 5}))
    assert tests.table.loc["3.SR", "pvalue"] == pytest.approx(stats.fisher_exact([[3, 0], [1, 5]])[1])


@pytest.mark.slow
def test_the_overall_test_holds_its_level():
    runs = [simulated_tests(seed, loss=0.05) for seed in range(200)]
    assert 0.015 <= np.mean([tests.pvalue < 0.05 for tests in runs]) <= 0.09
    assert np.mean([tests.c_hat for tests in runs]) == pytest.approx(1, abs=0.07)
    np.testing.assert_allclose(np.std([tests.signed["z"] for tests in runs], axis=0), 1, atol=0.13)


@pytest.mark.parametrize(
    ("options", "test", "signed", "sign", "words"),
    [
        ({"transients": 0.4}, "3.SR", "transience", 1, "transients"),
        ({"p_after_capture": 0.75}, "2.CT", "trap_response", -1, "trap-happiness"),
        ({"p_after_capture": 0.25}, "2.CT", "trap_response", 1, "trap-shyness"),
    ],
)
def test_planted_faults_are_found_and_named(options, test, signed, sign, words):
    tests = simulated_tests(0, releases=400, **options)
    assert tests.table["pvalue"].idxmin() == test
    assert tests.signed.loc[signed, "z"] * sign > 3.5
    assert words in " ".join(tests.advice)
    assert test in repr(tests)
    assert words in tests._repr_html_()


def test_groups_add_up_and_an_occasion_of_dots_changes_nothing(birds):
    tests = ddml.goodness_of_fit(birds, by="sex")
    parts = [ddml.goodness_of_fit(birds.subset(f"sex == '{sex}'")) for sex in "FM"]
    assert (tests.statistic, tests.df) == pytest.approx(np.sum([(part.statistic, part.df) for part in parts], axis=0))
    assert tests.by_group.query("sex == 'M'")["statistic"].tolist() == pytest.approx(
        parts[1].table["statistic"].tolist()
    )
    frame = birds.to_frame()
    dotted = ddml.Histories(frame.assign(ch=frame["ch"].str[:3] + "." + frame["ch"].str[3:]))
    pd.testing.assert_frame_equal(ddml.goodness_of_fit(dotted, by="sex").table, tests.table)
    with pytest.raises(ddml.ModelError, match="nothing can be tested"):
        ddml.goodness_of_fit(histories({"11": 3, "10": 3}))


def test_expected_counts_and_fletchers_c_hat_agree_with_all_histories_written_out():
    data = steady_study(np.random.default_rng(0), 5, 60).histories()
    fit = ddml.CJS(data).fit()
    phi, p = (fit.estimates(name)["estimate"].item() for name in ("phi", "p"))
    every = pd.DataFrame({"ch": plain.every_history(5)}).set_index("ch", drop=False)
    observed = data.to_frame().groupby("ch")["freq"].sum().reindex(every.index, fill_value=0)
    chances = every["ch"].map(lambda ch: plain.cjs(ch, False, [phi] * 4, [p] * 5))
    expected = observed.groupby(every["ch"].str.index("1")).transform("sum") * chances
    table = fit.expected_counts().set_index("ch")
    np.testing.assert_allclose(table["expected"], expected[table.index])
    np.testing.assert_allclose(table["pearson"], ((observed - expected) / expected**0.5)[table.index])
    assert (table["deviance"] ** 2).sum() + 2 * expected[observed == 0].sum() == pytest.approx(fit.deviance)
    pearson, mean = ((observed - expected) ** 2 / expected).sum(), (observed / expected - 1).sum() / (31 - 5)
    assert fit.fletcher_c_hat() == pytest.approx(pearson / (31 - 5 - 2) / (1 + mean))


@pytest.mark.parametrize("family", [ddml.CJS, ddml.Pradel, ddml.POPAN])
def test_with_losses_expected_counts_sum_to_the_animals_and_c_hat_is_1(family):
    studies = [steady_study(np.random.default_rng(seed), 4, 3000, loss=0.2).histories() for seed in range(15)]
    options = {ddml.CJS: {}, ddml.Pradel: {"lam": "~time"}, ddml.POPAN: {"pent": "~time"}}[family]
    fits = [family(data, **options).fit() for data in studies]
    assert fits[0].expected_counts()["expected"].sum() == pytest.approx(studies[0].n_animals)
    assert np.mean([fit.fletcher_c_hat() for fit in fits]) == pytest.approx(1, abs=0.3)


def test_every_estimate_of_c_hat_finds_animals_that_come_in_pairs():
    frame = release_study(np.random.default_rng(1), n_occasions=6, releases=1500)
    single, double = ddml.Histories(frame), ddml.Histories(frame.assign(freq=2))
    fits = [ddml.CJS(data).fit() for data in (single, double)]
    assert ddml.goodness_of_fit(double).c_hat == pytest.approx(2 * ddml.goodness_of_fit(single).c_hat)
    assert fits[1].fletcher_c_hat() == pytest.approx(2 * fits[0].fletcher_c_hat())
    boots = [fit.bootstrap_c_hat(n_boot=19, seed=1) for fit in fits]
    assert [boot.c_hat for boot in boots] == pytest.approx([fit.fletcher_c_hat() for fit in fits], rel=0.15)
    assert boots[0].pvalue > boots[1].pvalue == 0.05


def test_c_hat_of_2_undoes_a_doubling_of_the_data(birds):
    double = ddml.Histories(birds.to_frame().assign(freq=2), begin_time=2001)
    plain_fits = [ddml.Pradel(birds, phi=phi).fit() for phi in ("~time", "~1")]
    original = ddml.Pradel(double, phi="~time").fit()
    errors, fit, expected = original.bse.copy(), original.with_c_hat(5).with_c_hat(2), plain_fits[0]
    pd.testing.assert_series_equal(original.bse, errors)
    pd.testing.assert_frame_equal(fit.conf_int(), expected.conf_int(), rtol=1e-5)
    for method in ("wald", "profile"):
        pd.testing.assert_frame_equal(fit.estimates("phi", method=method), expected.estimates("phi", method=method))
    np.testing.assert_allclose(fit.estimates("N")["se"], 2 * expected.estimates("N")["se"], rtol=1e-5)
    np.testing.assert_allclose(fit.wald_test_terms().table, expected.wald_test_terms().table, rtol=1e-4, atol=1e-12)
    assert fit.t_test("phi.time[T.2003]").sd == pytest.approx(expected.t_test("phi.time[T.2003]").sd)
    assert fit.compare_lr_test(ddml.Pradel(double).fit()) == pytest.approx(expected.compare_lr_test(plain_fits[1]))
    assert (fit.qaic, fit.aic) == pytest.approx((expected.aic, original.aic))
    assert "QAICc" in str(fit.summary())
    with pytest.raises(ddml.ModelError, match="at least 1"):
        fit.with_c_hat(0.9)


def test_c_hat_warns_where_few_animals_are_alike(birds):
    data = ddml.Histories(birds.to_frame().assign(wing=np.linspace(0, 1, birds.n_animals)))
    with pytest.warns(ddml.ReliabilityWarning, match="few animals are alike"):
        ddml.CJS(data, phi="~wing").fit().fletcher_c_hat()
