"""Studies that say next to nothing end in honest statuses or in a clear error, for every model."""

import numpy as np
import pandas as pd
import pytest

import ddml
from tests.conftest import estimated

pytestmark = pytest.mark.filterwarnings("ignore::ddml.DdmlWarning")

USUAL = ["110100", "011010", "101101", "001110", "100000", "010011", "000101", "000010", "111000", "000001", "010000"]
STUDIES = {
    "no recaptures": ["0" * n + "1" + "0" * (5 - n) for n in range(6)],
    "an occasion without captures": [history[:2] + "0" + history[3:] for history in USUAL],
    "no captures at first": ["0" + history[1:] for history in USUAL],
    "no captures at last": [history[:-1] + "0" for history in USUAL],
    "two occasions": ["11", "10", "01"],
    "everyone caught every time": ["111111"],
}
COVARIATES = {
    "constant": [3.0] * 11,
    "missing": [1.0, 2.0] * 5 + [np.nan],
    "in the millions": 5e6 + 1e6 * np.arange(11),
}


def counts(data):
    return [20, 26, 22, 31, 24, 27][: data.n_occasions]


def robust(data):
    frame = data.to_frame()
    frame["ch"] = [
        "".join(symbol + symbol * (row % 2) + "0" * (1 - row % 2) for symbol in text)
        for row, text in enumerate(frame["ch"])
    ]
    return ddml.Histories(frame, ([0, 1] * data.n_occasions)[:-1])


def integrated(data, phi):
    frame = data.to_frame()
    both = ddml.Histories(pd.concat([frame.assign(initial_age=age) for age in (0, 1)]))
    population = ddml.PopulationData.from_histories(both, pd.DataFrame({"year": data.times, "count": counts(data)}))
    by_year = {"x": frame["x"].iloc[-data.n_occasions :][::-1].tolist()} if "x" in frame else None
    return ddml.IPM(population, phi_juvenile="~1", phi_adult=phi, fecundity="~1", p="~1", time_covariates=by_year)


def spatial(data, phi):
    frame = data.to_frame()
    rows = [
        (time, animal, occasion, (animal + occasion * (animal % 2)) % 9)
        for animal, text in enumerate(frame["ch"].tolist() * 2)
        for time in np.flatnonzero(np.array(list(text)) == "1") + 1
        for occasion in (1, 2)
    ]
    traps = pd.DataFrame({"trap": range(9), "x": [0, 1, 2] * 3, "y": np.repeat([0, 1, 2], 3)})
    survey = ddml.SpatialData.from_traps(
        pd.DataFrame(rows, columns=["session", "id", "occasion", "trap"]), traps, buffer=1, spacing=1
    )
    by_year = {"x": frame["x"].iloc[-data.n_occasions :][::-1].tolist()} if "x" in frame else None
    return ddml.DensitySCR(survey, phi=phi, entry="~1", spacing=1, time_covariates=by_year)


MODELS = {
    **{name: getattr(ddml, name) for name in ("CJS", "Pradel", "POPAN", "Multistate", "DensityPradel")},
    "Seniority": lambda data, phi: ddml.Seniority(data, gamma=phi),
    "Origins": lambda data, phi: ddml.Origins(data, p=phi),
    "JollySeber": lambda data, phi: ddml.JollySeber(data),
    "mixture": lambda data, phi: ddml.CJS(data, phi=phi, p="~mixture"),
    "random years": lambda data, phi: ddml.CJS(data, phi=phi, p="~(1|time)"),
    "CountIndexPradel": lambda data, phi: ddml.CountIndexPradel(data, phi=phi, counts=counts(data)),
    "JointPradel": lambda data, phi: ddml.JointPradel(
        data, phi=phi, abundance=pd.DataFrame({"time": data.times, "count": counts(data)})
    ),
    "RobustDesign": lambda data, phi: ddml.RobustDesign(robust(data), phi=phi, f0=None),
    "RobustPradel": lambda data, phi: ddml.RobustPradel(robust(data), phi=phi),
    "IPM": integrated,
    "DensitySCR": spatial,
}


# On data like these, the searches of the density models run for long before they give up.
SLOW = {"DensityPradel", "CountIndexPradel", "DensitySCR"}


def marked(models):
    return [pytest.param(model, marks=[pytest.mark.slow] * (model in SLOW)) for model in models]


def study(texts, **columns):
    return ddml.Histories(pd.DataFrame({"ch": texts, "freq": 4} | columns))


def survival(model, data, phi):
    """The table of survival or its like, once all tables have passed; or None after a refusal."""
    try:
        fit = MODELS[model](data, phi=phi).fit()
    except (ddml.DataError, ddml.ModelError):
        return None
    assert str(fit.summary())
    tables = {name: fit.estimates(name) for name in ("phi", "phi_adult", "gamma", "p", "N") if name in estimated(fit)}
    for table in tables.values():
        sound = table[table["status"] == "ok"]
        assert np.isfinite(sound[["estimate", "se"]].to_numpy()).all() or not getattr(fit, "converged", True)
        assert table.loc[table["status"] == "confounded", "estimate"].isna().all()
    return next(iter(tables.values()))


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.parametrize("model", marked(MODELS))
def test_studies_with_little_in_them(model, name):
    table = survival(model, study(STUDIES[name]), "~1")
    if table is not None and name in ("no recaptures", "everyone caught every time"):
        assert "ok" not in table["status"].tolist() or model in ("IPM", "JollySeber")


@pytest.mark.parametrize("model", MODELS)
def test_an_empty_group_changes_nothing(model):
    sex = ["F", "M"] * 5 + ["F"]
    tables = [
        survival(model, study(USUAL, sex=pd.Categorical(sex, levels)), "~sex")
        for levels in (["F", "M"], ["F", "U", "M"])
    ]
    assert str(tables[0]) == str(tables[1])


@pytest.mark.parametrize("model", marked(name for name in MODELS if name != "JollySeber"))
def test_odd_covariates(model):
    constant, missing, large = (survival(model, study(USUAL, x=values), "~x") for values in COVARIATES.values())
    assert missing is None
    for found, values, phi in ((constant, [3.0] * 11, "~1"), (large, np.arange(11.0), "~x")):
        if found is not None:
            plain = survival(model, study(USUAL, x=values), phi)
            assert found["estimate"].iloc[0] == pytest.approx(plain["estimate"].iloc[0], abs=2e-3, nan_ok=True)
