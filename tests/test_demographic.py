"""Expected and realised growth, losses that differ by group, and counts with error."""

import json

import numdifftools
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit

import ddml
from tests import plain
from tests.flawed import Flaws, as_frame, flawed_captures
from tests.populations import robust_study, steady_study


def counted(flaws, error):
    rng = np.random.default_rng(0)
    caught, confirmed, sizes = flawed_captures(rng, flaws)
    return ddml.Histories(as_frame(caught, confirmed)), sizes, sizes * np.exp(error * rng.standard_normal(len(sizes)))


def as_estimates(values, error):
    return pd.DataFrame({"time": np.arange(len(values)) + 1, "estimate": values, "se": error * values})


@pytest.fixture(scope="module")
def culled():
    rng = np.random.default_rng(0)
    studies = {name: steady_study(rng, 8, 3000, 0.6, 0.45, loss=loss) for name, loss in {"a": 0.0, "b": 0.25}.items()}
    return ddml.Histories(pd.concat(study.histories().to_frame().assign(group=name) for name, study in studies.items()))


def test_each_group_has_its_own_losses_unless_they_are_pooled_on_purpose(culled):
    np.testing.assert_allclose(ddml.Pradel(culled, lam="~group").fit().estimates("lam")["estimate"], 1.05, atol=0.025)
    with pytest.warns(ddml.ReliabilityWarning, match="eta pools them"):
        pooled = ddml.Pradel(culled, lam="~group", eta="~time").fit()
    assert pooled.estimates("lam")["estimate"].diff()[1] < -0.08


@pytest.mark.filterwarnings("ignore:.*eta pools them")
def test_a_fit_that_was_saved_with_pooled_losses_keeps_them(culled, tmp_path):
    for options in ({}, {"eta": "~time"}):
        (fit := ddml.Pradel(culled, **options).fit()).save(path := tmp_path / "fit.json")
        if options:
            state = json.loads(path.read_text())
            del state["losses_by_group"], state["options"]["eta"]
            path.write_text(json.dumps(state))
        pd.testing.assert_series_equal(ddml.load(path).params, fit.params)


@pytest.mark.slow
def test_the_demographic_error_is_the_spread_of_real_populations():
    rng = np.random.default_rng(0)
    fits = [ddml.Pradel(steady_study(rng, 10, 300, 0.6, 0.4).histories()).fit() for _ in range(80)]
    wide = pd.concat(fit.estimates("lam", demographic=True) for fit in fits)
    assert wide["se"].mean() == pytest.approx(wide["estimate"].std(), rel=0.2)
    assert fits[0].estimates("lam")["se"][0] < 0.7 * wide["se"].iloc[0]
    with pytest.raises(ddml.ModelError, match="in a Pradel model"):
        ddml.CJS(fits[0].model.histories).fit().estimates("phi", demographic=True)


def test_precise_counts_leave_the_error_of_a_branching_process():
    data, sizes, values = counted(Flaws(10, sd_growth=0.0, sd_phi=0.0, sd_p=0.0), 0.02)
    fit = ddml.JointPradel(data, abundance=as_estimates(values, 0.02)).fit()
    of_mean_growth = np.sqrt(np.sum((0.6 * 0.4 + 0.4) / sizes[:-1])) / 9
    assert 1 < fit.estimates("lam")["se"][0] / of_mean_growth < 1.25
    assert fit.estimates("lam", demographic=False)["se"][0] < 0.3 * of_mean_growth
    assert ddml.compare([fit]).average("lam")["se"][0] == pytest.approx(fit.estimates("lam")["se"][0])


def test_normal_errors_that_grow_with_the_estimates_are_warned_of():
    data, _, values = counted(Flaws(10), 0.25)
    with pytest.warns(ddml.ReliabilityWarning, match="too low. Use distribution='lognormal'"):
        ddml.JointPradel(data, abundance=as_estimates(values, 0.25))


def test_a_joint_robust_likelihood_is_the_sum_of_its_parts():
    data, sizes = robust_study(np.random.default_rng(0), realised=True)
    fit = ddml.JointPradel(data, abundance=as_estimates(sizes, 0.05)).fit()
    expected = fit.estimates("N")["estimate"]
    of_counts = -(((sizes - expected) / (0.05 * sizes)) ** 2 / 2 + np.log(0.05 * sizes * np.sqrt(2 * np.pi))).sum()
    assert fit.llf == pytest.approx(ddml.RobustPradel(data).loglike(fit.params.drop("N_first.Intercept")) + of_counts)
    assert fit.estimates("p")["estimate"][0] == pytest.approx(0.35, abs=0.03)


def test_noisy_counts_are_noticed_and_their_error_is_recovered():
    data, sizes, counts = counted(Flaws(12, 2000, sd_phi=0.0, sd_p=0.0), 0.1)
    with pytest.warns(ddml.ReliabilityWarning, match="count_error='lognormal'"):
        ddml.CountIndexPradel(data, counts=counts, phi="~1", p="~1").fit()
    fit = ddml.CountIndexPradel(data, counts=counts, phi="~1", p="~1", count_error="lognormal").fit()
    (row,), growth = fit.estimates("sd").to_dict("records"), fit.estimates("lam_realized")
    assert (row["parameter"], row["lower"] < 0.1 < row["upper"]) == ("count", True)
    assert ((growth["estimate"] - sizes[1:] / sizes[:-1]) / growth["se"]).abs().max() < 3
    with pytest.raises(ddml.DataError, match="counts is 0 at time 3"):
        ddml.CountIndexPradel(data, counts=[5, 5, 0, *[5] * 9], count_error="lognormal")


def test_the_likelihood_of_noisy_counts_is_laplaces_of_a_plain_one():
    data, _, counts = counted(Flaws(4, 200), 0.1)
    rows = data.to_frame()[["ch", "freq"]].to_numpy()

    def loss(errors):
        lam = np.exp(0.02 + np.diff(np.log(counts) - 0.1 * errors))
        chances = [plain.pradel(history, False, [expit(0.4)] * 3, [0.5] * 4, lam, [1.0] * 3) for history in rows[:, 0]]
        return errors @ errors / 2 - np.log(chances) @ rows[:, 1]

    mode = optimize.minimize(loss, np.zeros(4))
    laplace = -mode.fun - np.linalg.slogdet(numdifftools.Hessian(loss, step=0.01)(mode.x))[1] / 2
    model = ddml.CountIndexPradel(data, counts=counts, phi="~1", p="~1", count_error="lognormal")
    params = {"phi.Intercept": 0.4, "p.Intercept": 0.0, "beta.Intercept": 0.02, "count.sd(time)": 0.1}
    assert model.loglike(pd.Series(params)) == pytest.approx(laplace, abs=1e-3)
