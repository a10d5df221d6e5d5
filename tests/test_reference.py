"""Fits by MARK, openCR and TMB, to public data."""

import numpy as np
import pytest
from scipy import stats

import ddml
from tests.conftest import read_shrikes, shared_cases

CASES = shared_cases("reference/cases.json", lambda cases: cases, lambda case: case["id"])
STUDIES = shared_cases("reference/studies.json", lambda cases: cases, lambda case: case["id"])
TABLES = shared_cases("reference/workflow.json", lambda file: file["model_tables"], lambda table: table["data"])
FIT_TESTS = shared_cases("reference/workflow.json", lambda file: file["goodness_of_fit"], lambda case: case["data"])
COMPONENTS = shared_cases("reference/workflow.json", lambda file: [file["variance_components"]], lambda case: "MARK")


@pytest.mark.parametrize("case", CASES + STUDIES)
def test_reference_fit(case, shared):
    path = shared / "data" / case["data"]
    data = read_shrikes(path).window(*case["window"]) if case["model"] == "IPM" else ddml.read(path, **case["read"])
    fit = getattr(ddml, case["model"])(data, **case["options"]).fit()
    assert fit.converged
    if "llf" in case:
        assert fit.llf == pytest.approx(case["llf"], abs=0.005)
    else:
        assert fit.llf >= case["llf_at_least"] - 0.005
    for key in {"n_params", "nobs", "aicc"} & set(case):
        assert getattr(fit, key) == pytest.approx(case[key], abs=0.01), key
    for name, rows in case.get("estimates", {}).items():
        table = fit.estimates(name)
        for estimate, se in rows:
            close = (table["estimate"] - estimate).abs() <= max(0.002 * abs(estimate), 0.0002)
            if se is not None:
                close &= (table["se"] - se).abs() <= 0.02 * se
            assert close.any(), (name, estimate, se)
    for name, (estimate, se) in case.get("params", {}).items():
        assert fit.params[name] == pytest.approx(estimate, abs=0.1 * se)
        assert fit.bse[name] == pytest.approx(se, rel=0.15)
    for name, sd in case.get("sd", {}).items():
        # The likelihood of the counts' error is flat near 0.
        assert name == "count" or fit.params[f"{name}.sd(time)"] == pytest.approx(sd, abs=0.08)


@pytest.mark.parametrize("table", TABLES)
def test_reference_model_table(table, shared):
    data = ddml.read(shared / "data" / table["data"], **table.get("read", {}))
    model, covariates = getattr(ddml, table["model"]), table.get("time_covariates")
    fits = [model(data, phi=row["phi"], p=row["p"], time_covariates=covariates).fit() for row in table["rows"]]
    formulas = {name: sorted({row[name] for row in table["rows"]}) for name in ("phi", "p")}
    every = ddml.fit_set(model, data, time_covariates=covariates, c_hat=table["c_hat"], **formulas).table
    for row in table["rows"]:
        found = every.set_index("model").loc[f"phi({row['phi']}) p({row['p']})"]
        assert (found["n_params"], found["criterion"]) == pytest.approx((row["n_params"], row["criterion"]), abs=0.01)
    ranked = ddml.compare(fits, c_hat=table["c_hat"]).table
    rows = sorted(table["rows"], key=lambda row: row["criterion"])
    assert ranked["n_params"].tolist() == [row["n_params"] for row in rows]
    np.testing.assert_allclose(ranked["criterion"], [row["criterion"] for row in rows], atol=0.01)


@pytest.mark.filterwarnings("ignore:Most tables are sparse")
@pytest.mark.parametrize("case", FIT_TESTS)
def test_fit_tests_agree_with_u_care(case, shared):
    data = ddml.read(shared / "data" / case["data"], **case["read"])
    table = ddml.goodness_of_fit(data.subset(case["subset"]) if case["subset"] else data).table
    for test, (statistic, df) in case["tests"].items():
        if test in ("3.SR", "2.CT") or df < 5:
            assert table.loc[test, ["statistic", "df"]].tolist() == pytest.approx([statistic, df], abs=0.02)
        else:
            # These depend on how sparse tables are pooled.
            assert (table.loc[test, "pvalue"] < 0.05) == (stats.chi2.sf(statistic, df) < 0.05)
            assert table.loc[test, "statistic"] / table.loc[test, "df"] == pytest.approx(statistic / df, rel=0.1)


@pytest.mark.parametrize("case", COMPONENTS)
def test_variance_components_agree_with_mark(case):
    parts = ddml.variance_components(case["estimates"], cov=np.diag(case["se"]) ** 2)
    found = [parts.sigma2, *parts.sigma2_interval, *parts.params, *parts.bse, *parts.shrunk]
    assert found == pytest.approx([case["sigma2"], *case["sigma2_interval"], *case["mean"], *case["shrunk"]], rel=0.005)


@pytest.mark.parametrize(("groups", "deviance"), [([], 58.157883), (["sex"], 84.360551)])
def test_dipper_deviance(dipper, groups, deviance):
    assert ddml.CJS(ddml.Histories(dipper.to_frame(), groups=groups)).fit().deviance == pytest.approx(deviance)


def test_moths_have_their_maximum_where_no_unmarked_animal_is_left(shared):
    with pytest.warns(ddml.RangeWarning, match="Recruitment is negative"):
        fit = ddml.Pradel(ddml.read(shared / "data" / "moths.csv"), lam="~time").fit()
    assert fit.converged
    assert fit.llf == pytest.approx(-2541.54, abs=0.005)
    assert fit.estimates("lam")["status"].tolist() == ["ok"] * 15 + ["boundary"]


@pytest.mark.filterwarnings("ignore::ddml.RangeWarning")
@pytest.mark.parametrize("formula", ["~1", "~time"])
def test_field_voles_have_no_maximum_above_the_saturated_model(shared, formula):
    data = ddml.read(shared / "data" / "field_voles.csv", intervals=[23, 23, 21])
    fit = ddml.Pradel(data, phi=formula, p=formula, lam="~time").fit()
    assert fit.converged
    assert fit.deviance > 0
    assert fit.simulate(seed=0).n_animals == data.n_animals
