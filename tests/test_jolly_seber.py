"""Closed-form estimates against published tables, textbook formulas and simulation."""

import numpy as np
import pandas as pd
import pytest

import ddml
from tests.conftest import histories
from tests.populations import jolly_seber_errors


def column(fit, name, field="estimate", length=None):
    return fit.estimates(name)[field].reindex(range(length or len(fit.estimates("N"))))


def assert_published(ours, published, **tolerance):
    printed = published.notna()
    assert printed.sum() >= 6
    np.testing.assert_allclose(ours[printed], published[printed], **tolerance)


def test_table_of_jolly(shared):
    table = pd.read_csv(shared / "data/tables/jolly_1965.csv")
    fit = ddml.JollySeber.from_counts(table, bias_correction=False).fit()
    for name, tolerance in {"M": 0.005, "phi": 0.0005, "N": 0.3, "B": 0.3}.items():
        assert_published(column(fit, name), table[name], atol=tolerance)
    assert column(fit, "phi", "status")[1] == column(fit, "B", "status")[7] == "out_of_range"


def test_table_of_grey_squirrels(shared):
    table = pd.read_csv(shared / "data/tables/grey_squirrels.csv")
    with pytest.warns(ddml.ReliabilityWarning, match="At time 13"):
        fit = ddml.JollySeber.from_counts(table).fit()
    # The table caps phi at 1 and B at 0, and was rounded twice.
    assert_published(column(fit, "phi").clip(upper=1), table["phi"], atol=0.0055)
    assert_published(column(fit, "B").clip(lower=0), table["B"], atol=0.055)
    assert_published(column(fit, "N"), table["N"], atol=0.055)
    assert_published(column(fit, "phi", "se"), table["phi_se"], atol=0.0011)
    assert_published(column(fit, "B", "se"), table["B_se"], atol=0.02)
    # At occasion 15 it prints 9.20, where its own counts give 8.75 by Pollock et al.'s formula.
    assert_published(column(fit, "N", "se").drop(14), table["N_se"].drop(14), atol=0.0055)


def test_table_of_cutthroat_trout(shared):
    table = pd.read_csv(shared / "data/tables/cutthroat_jolly.csv")
    fit = ddml.JollySeber(ddml.Histories.from_matrix(pd.read_csv(shared / "data/cutthroat.csv"))).fit()
    for name in ("M", "N"):
        assert_published(column(fit, name), table[name], atol=0.006)
        assert_published(column(fit, name, "se"), table[f"{name}_se"], atol=0.006)
    for name in ("phi", "B"):
        assert_published(column(fit, name), table[name], rtol=0.01)
    assert_published(column(fit, "phi", "se"), table["phi_se"], rtol=0.01)


@pytest.mark.parametrize("corrected", [False, True])
def test_covariances_have_their_textbook_forms(birds, corrected):
    fit = ddml.JollySeber(birds, bias_correction=corrected).fit()
    n, m, _, R, r, z, _ = birds.counts().loc[2003]
    M = m + (R + corrected) * z / (r + corrected)
    N, rho = (n + corrected) * M / (m + corrected), 1 / r - 1 / R
    before, after = column(fit, "phi")[1:3]
    covariance = fit.cov_estimates(["phi", "N"])["N[time=2003]"]
    assert column(fit, "N")[2] == pytest.approx(N)
    assert covariance["N[time=2003]"] == pytest.approx(N * (N - n) * ((M - m + R) / M * rho + (N - M) / (N * m)))
    assert covariance["phi[time=2003]"] == pytest.approx(-after * (N - n) * rho)
    assert covariance["phi[time=2002]"] == pytest.approx(before * (N - n) * (M - m + R) / M * rho)
    assert covariance["phi[time=2001]"] == 0


@pytest.mark.slow
def test_every_covariance_matches_simulation():
    errors, reported = jolly_seber_errors(np.random.default_rng(0), 400, True, n_occasions=5, initial=800, loss=0.1)
    scale = np.sqrt(np.diag(reported))
    # With 400 studies, a standard deviation is known to 3.5% and a correlation to 0.05.
    np.testing.assert_allclose(errors.std() / scale, 1, atol=0.13)
    np.testing.assert_allclose(errors.corr(), reported / np.outer(scale, scale), atol=0.18)
    np.testing.assert_allclose(errors.mean() / scale, 0, atol=0.2)


def test_groups_are_estimated_apart(birds):
    fit = ddml.JollySeber(birds, by="sex").fit()
    males = fit.estimates("B").query("sex == 'M'").drop(columns="sex").reset_index(drop=True)
    pd.testing.assert_frame_equal(males, ddml.JollySeber(birds.subset("sex == 'M'")).fit().estimates("B"))
    assert fit.cov_estimates("N").loc["N[sex=F, time=2003]", "N[sex=M, time=2003]"] == 0
    assert "M 2003" in str(fit.summary())


def test_counts_give_the_same_estimates_as_histories(birds):
    data = ddml.Histories(birds.to_frame(), [1, 2, 0.5, 1, 1], 1990)
    for name in ("phi", "f", "N"):
        from_counts = ddml.JollySeber.from_counts(data.counts()).fit()
        pd.testing.assert_frame_equal(from_counts.estimates(name), ddml.JollySeber(data).fit().estimates(name))


def test_an_occasion_without_releases_has_no_estimate():
    with pytest.warns(ddml.ReliabilityWarning, match="At time 3"):
        fit = ddml.JollySeber(histories({"11011": 9, "10011": 4, "11000": 7, "01001": 5, "00010": 6})).fit()
    assert column(fit, "N", "status").tolist() == ["confounded", "ok", "confounded", "ok", "confounded"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop(columns="z"), "no column z"),
        (lambda table: table.assign(m=table["n"] + 1), "At time 2001, m is"),
        (lambda table: table.assign(r=table["r"] + 0.5), "Give a count"),
        (lambda table: table[1:], "whole study"),
        (lambda table: table[::-1], "rise"),
    ],
)
def test_bad_tables_are_refused(birds, change, message):
    with pytest.raises(ddml.DataError, match=message):
        ddml.JollySeber.from_counts(change(birds.counts()))


def test_counts_that_disagree_are_reported(birds):
    table = birds.counts()
    table.loc[2003, "r"] -= 1
    with pytest.warns(ddml.DataWarning, match="time 2004"):
        ddml.JollySeber.from_counts(table)
