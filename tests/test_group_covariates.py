"""Time covariates that differ by group, and columns that a design variable hides."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import ddml

RAIN = pd.DataFrame(
    {"time": [*range(2001, 2007)] * 2, "sex": ["M"] * 6 + ["F"] * 6, "rain": [3, 1, 4, 7, 5, 9, 2, 8, 6, 0, 2.5, 11]}
)


def by_hand(model, data, **formulas):
    design = model.design_data(data)
    return model(data, design={"phi": design["phi"].merge(RAIN)}, **formulas).fit()


@pytest.mark.parametrize("model", [ddml.CJS, ddml.Pradel, ddml.POPAN])
@pytest.mark.parametrize(
    "frame",
    [
        RAIN,
        RAIN.sample(frac=1, random_state=1),
        RAIN.set_index("time"),
        RAIN.set_index("sex"),
        RAIN.set_index(["sex", "time"]),
        RAIN.set_index(["time", "sex"])["rain"],
        RAIN.rename(columns={"time": "year"}),
        RAIN.rename(columns={"time": "year"}).iloc[::-1],
        pd.concat([RAIN, RAIN[:6].assign(sex="unknown")]),
    ],
)
def test_each_group_gets_its_own_values(birds, model, frame, tmp_path):
    fit = model(birds, phi="~rain", time_covariates=frame).fit()
    pd.testing.assert_series_equal(fit.params, by_hand(model, birds, phi="~rain").params, atol=1e-6)
    assert len(fit.estimates("phi").astype({"sex": str}).merge(RAIN)) == 10
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(ddml.load(tmp_path / "fit.json").estimates("phi"), fit.estimates("phi"))


def test_predictions_find_the_value_by_time_and_group(birds):
    fit = ddml.CJS(birds, phi="~rain", time_covariates=RAIN).fit()
    found = fit.get_prediction("phi", RAIN.query("time < 2006")[["time", "sex"]]).summary_frame()
    pd.testing.assert_frame_equal(found, fit.get_prediction("phi", RAIN.query("time < 2006")[["rain"]]).summary_frame())
    with pytest.raises(ddml.ModelError, match="need a column 'sex'"):
        fit.get_prediction("phi", {"time": 2002})
    with pytest.raises(ddml.ModelError, match="sex has no level X"):
        fit.get_prediction("phi", {"time": 2002, "sex": "X"})


def test_two_grouping_columns_and_labels(birds):
    data = ddml.Histories(birds.to_frame().assign(plot=lambda frame: 1 + (frame["mass"] > 20)), begin_time=2001)
    table = pd.concat([RAIN.assign(plot=1.0), RAIN.assign(plot=2.0, rain=RAIN["rain"] + 20)])
    table = table.assign(wet=table["rain"] % 2 == 1, sky=np.where(table["rain"] % 2 == 1, "wet", "dry"))
    fit = ddml.CJS(data, phi="~rain", time_covariates=table).fit()
    assert len(fit.estimates("phi").astype({"sex": str}).merge(table)) == 20
    fits = [ddml.CJS(data, phi=phi, time_covariates=table).fit() for phi in ("~ -1 + wet", "~sky")]
    assert fits[0].llf == pytest.approx(fits[1].llf)


def test_data_cut_down_to_one_group_take_its_values(birds):
    males = birds.subset("sex == 'M'")
    expected = ddml.CJS(males, phi="~rain", time_covariates={"rain": RAIN["rain"][:6].tolist()}).fit()
    for frame in (RAIN, RAIN[:6]):
        fit = ddml.CJS(males, phi="~rain", time_covariates=frame).fit()
        pd.testing.assert_frame_equal(fit.estimates("phi"), expected.estimates("phi"))
        predicted = fit.get_prediction("phi", {"time": 2001}).summary_frame()["estimate"].item()
        assert predicted == pytest.approx(expected.estimates("phi")["estimate"][0])


def test_the_rest_of_the_library_follows(birds):
    assert len(ddml.CJS.design_data(birds, time_covariates=RAIN)["phi"].merge(RAIN)) == 30
    for phi in ("~rain", "~rain + mass"):
        ax = ddml.CJS(birds, phi=phi, time_covariates=RAIN).fit().plot("phi", x="time", ax=Figure().subplots())
        assert sorted(text.get_text() for text in ax.get_legend().get_texts()) == ["F", "M"]
    free = ddml.CJS(birds, phi="~time * sex", time_covariates=RAIN).fit()
    found = ddml.variance_components(free, "phi", formula="~rain", subset="sex == 'F'")
    plain = ddml.CJS(birds, phi="~time * sex", time_covariates={"rain": RAIN["rain"][6:].tolist()}).fit()
    expected = ddml.variance_components(plain, "phi", formula="~rain", subset="sex == 'F'")
    pd.testing.assert_series_equal(found.params, expected.params)


def test_groups_whose_growth_differs_by_a_covariate_have_their_own_index():
    data = ddml.load_sample()
    table = pd.DataFrame({"time": np.tile(data.times, 2), "sex": np.repeat(["Female", "Male"], 30)})
    table["rain"] = np.random.default_rng(0).normal(size=60)
    models = [ddml.DensityPradel(data, lam=f"~density + {name}", time_covariates=table) for name in ("rain", "sex")]
    first = [{name: text for name, text in model.formulas.items() if name != "lam"} for model in models]
    assert first[0] == first[1]


@pytest.mark.parametrize(
    ("frame", "phi", "message"),
    [
        (RAIN.drop(index=7), "~rain", "rain is missing at time 2002 for sex F"),
        (RAIN.replace("F", "female"), "~rain", "rain is missing at time 2001 for sex F"),
        (pd.concat([RAIN, RAIN[:1]]), "~rain", "time 2001 twice for sex M"),
        (RAIN.rename(columns={"sex": "site"}), "~rain", "the data's grouping columns"),
        (RAIN.assign(sex=[None, *RAIN["sex"][1:]]), "~rain", "a row without a sex"),
        (RAIN.assign(time=RAIN["time"] - 2000), "~rain", "the occasions' times are 2001 to 2006"),
        (RAIN.set_index(["time", "sex"]).rename_axis([None, None]), "~rain", "none called 'time'"),
        (RAIN, "~me(rain, 1)", "one rain for all groups"),
    ],
)
def test_faults_in_the_frame_are_named(birds, frame, phi, message):
    with pytest.raises(ddml.ModelError, match=message):
        ddml.CJS(birds, phi=phi, time_covariates=frame)


def test_one_groups_values_are_not_given_to_all_in_silence(birds):
    with pytest.warns(ddml.DataWarning, match="all groups share its values"):
        ddml.CJS(birds, phi="~rain", time_covariates=RAIN[:6])


@pytest.mark.parametrize("name", ["age", "Age", "time", "Time", "cohort", "Cohort"])
def test_a_design_variable_says_that_it_hides_columns(birds, name):
    numbered = ddml.Histories(birds.to_frame().assign(**{f"{name}{time}": 1.0 for time in range(1, 7)}))
    with pytest.warns(ddml.DataWarning, match=f"{name} is the model's own variable.*{name}1, {name}2"):
        ddml.CJS(numbered, phi=f"~{name}")
    assert ddml.CJS(numbered, phi="~sex", design=ddml.CJS.design_data(numbered)).fit().n_params == 3
    with pytest.raises(ddml.ModelError, match="both a design variable and a column of the data"):
        ddml.CJS(ddml.Histories(birds.to_frame().assign(**{name: 1.0})), phi=f"~{name}")


def test_density_says_that_it_hides_a_covariate():
    with pytest.warns(ddml.DataWarning, match="density is the model's own variable"):
        ddml.DensityPradel(ddml.load_sample(), time_covariates={"density": range(30)})
