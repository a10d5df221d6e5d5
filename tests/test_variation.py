"""What survival and recruitment contribute to the variation in growth."""

import numpy as np
import pandas as pd
import pytest

import ddml
from tests.populations import run_study

PHI, F = np.array([0.6, 0.8, 0.5, 0.85, 0.55, 0.7, 0.45, 0.8]), np.array([0.3, 0.4, 0.3, 0.35, 0.2, 0.5, 0.35, 0.3])


def varying(seed, initial):
    rng = np.random.default_rng(seed)
    return run_study(rng, 9, initial, lambda t, n: PHI[t], lambda t, n: rng.poisson(F[t] * n), 0.6).histories()


@pytest.fixture(scope="module")
def data():
    return varying(0, 10_000)


def test_the_contributions_are_the_covariances_of_the_true_rates(data):
    fit = ddml.Pradel(data, phi="~time", f="~time").fit()
    table, truth = fit.contributions().variation(), np.cov([PHI, F, PHI + F])[-1]
    assert (np.abs(table["estimate"] - truth) < 3 * table["se"]).all()
    assert (table["se"] < 0.2 * truth).all()
    assert table["share_lower"][0] < truth[0] / truth[2] < table["share_upper"][0]
    np.testing.assert_allclose(table["share"][:2].sum(), 1)


def test_sampling_covariance_is_taken_off_and_gives_the_errors():
    fit = ddml.Pradel(varying(1, 600), phi="~time", f="~time").fit()
    rates = np.array([fit.estimates(name)["estimate"] for name in ("phi", "f")])
    sampling = fit.cov_estimates(["phi", "f"]).to_numpy()
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(16), sampling, 20_000).reshape(-1, 2, 8)

    def covariances(rates):
        centred = rates - rates.mean(axis=-1, keepdims=True)
        return (centred * centred.sum(axis=-2, keepdims=True)).sum(axis=-1) / 7

    table = fit.contributions().variation()[:2]
    np.testing.assert_allclose(covariances(rates) - table["estimate"], covariances(noise).mean(axis=0), rtol=0.05)
    np.testing.assert_allclose(table["se"], covariances(rates + noise).std(axis=0), rtol=0.15)


def test_groups_constant_rates_and_growth_that_hardly_varies(data, birds):
    frame = pd.concat([data.to_frame().assign(site="a"), varying(2, 5000).to_frame().assign(site="b")])
    table = ddml.JollySeber(ddml.Histories(frame), by="site").fit().contributions().variation()
    alone = ddml.JollySeber(data).fit().contributions().variation()
    pd.testing.assert_frame_equal(table[:3].drop(columns="site"), alone)
    constant = ddml.Pradel(data, lam="~time").fit().contributions().variation()
    assert constant[["estimate", "status", "share"]].iloc[0].tolist() == [0, "fixed", 0]
    assert ddml.JollySeber(birds).fit().contributions().variation()["share"].isna().all()


@pytest.mark.parametrize(
    ("family", "options", "words"),
    [
        (ddml.Pradel, {}, "growth that varies"),
        (ddml.Pradel, {"lam": "~(1|time)"}, "shrunk"),
        (ddml.Seniority, {}, "does not estimate"),
    ],
)
def test_fits_that_cannot_tell_are_refused(data, family, options, words):
    with pytest.raises(ddml.ModelError, match=words):
        family(data, **options).fit().contributions().variation()
