"""The spatial model with groups such as sex, and with covariates of where centres lie."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import ddml
from benchmarks.coverage.spatial import SEXES, fitted, simulated
from ddml.models.base import problem_of
from ddml.results.density.slopes import every_slope, null_fit
from ddml.results.results import fit_of
from ddml.terms.spatial.surface import Surface
from tests.test_spatial import CAPTURES, CAUGHT, CELLS, EFFORT, POINT, SITES, TIMES, TRAPS, tiny

SEX = {1: "F", 2: "M", 3: None, 4: "M"}
SEXED = CAPTURES.assign(sex=CAPTURES["id"].map(SEX))
CHANGING = pd.concat([SITES.assign(time=time, forest=np.sin(time * SITES["x"])) for time in TIMES], ignore_index=True)
FULL = {
    "phi": "~density * sex",
    "entry": "~density + sex",
    "use": "~h + h:I(sex == 'M')",
    "detection": "~w + sex",
    "centres": "~forest + forest:I(sex == 'M')",
    "kappa": "~sex",
    "sigma": "~sex",
    "spacing": 1,
    "total_time": 2,
}
# What is added for males, in the order of the coefficients.
MALE = {"phi": -0.3, "slope": 0.2, "entry": 0.5, "use": -0.4, "detection": 0.3, "centres": -1.1, "kappa": -0.5}
MALE |= {"sigma": 0.4, "ratio": -0.7}


def sexed(**changes):
    return tiny(**({"captures": SEXED, "sites": CHANGING, "groups": "sex"} | changes))


def at(model, **changes):
    def of_males(name):
        return MALE["slope" if "density" in name else name.partition(".")[0]]

    known = POINT | {"centres.forest": 0.8} | changes
    return np.array([known[name] if name in known else of_males(name) for name in model.exog_names])


def plain_log_likelihood(pool, disperses):
    """A filter with a row for each member of the pool, over (waiting or alive or dead, sex, cell)."""
    male, animals = np.array([[0.0], [1.0]]), [*SEX, *[0] * (pool - len(SEX))]
    distances = np.linalg.norm(CELLS[:, None] - SITES[["x", "y"]].to_numpy(), axis=2)
    use = np.exp(
        -np.exp(0.2 - 0.5 * male)[..., None] * distances + ((0.6 - 0.4 * male) * SITES["h"].to_numpy())[:, None]
    )
    use /= use.sum(axis=2, keepdims=True)
    forest = CHANGING["forest"].to_numpy().reshape(3, 3)[:, distances.argmin(axis=1)]
    appeal = np.exp((0.8 - 1.1 * male) * forest[:, None])
    start = expit([[0.7], [-0.7]]) * appeal[0] / appeal[0].sum(axis=1, keepdims=True)
    chances = np.tile([expit(0.6) * start, expit(-0.6) * start, 0 * start], (pool, 1, 1, 1))
    total = math.log(math.perm(pool, len(SEX)))
    for t, time in enumerate(TIMES):
        effort = EFFORT[EFFORT["time"] == time]
        rates = effort["effort"].to_numpy() * np.exp(-0.3 + 0.4 * effort["w"].to_numpy() + 0.3 * male)
        for row, animal in zip(chances, animals, strict=True):
            caught = CAPTURES[(CAPTURES["id"] == animal) & (CAPTURES["time"] == time)]
            counts = effort.merge(caught, how="left", on=["site", "detector"])["count"].fillna(0).to_numpy()
            row[1] *= stats.poisson.pmf(counts, 2 * use[..., [0, 0, 2]] * rates[:, None]).prod(axis=2)
            if counts.any():
                row[[0, 2]] = 0
                row *= [[SEX[animal] != "M"], [SEX[animal] != "F"]]
            total += math.log(row.sum())
            row /= row.sum()
        if time == TIMES[-1]:
            return total
        uses, gap = 2 * np.einsum("agc,gcs->as", chances[:, 1], use), TIMES[t + 1] - time
        for row, animal, own in zip(chances, animals, uses, strict=True):
            density = use @ (uses.sum(axis=0) - own)
            lives = expit(0.4 - 0.3 * male + (0.2 * male - 0.7) * density) ** gap * (animal != 2 or time != 2)
            enters = 1 - expit(0.5 - 0.5 * male + 0.9 * density) ** gap
            row[:] = row[0] * (1 - enters), row[0] * enters + row[1] * lives, row[2] + row[1] * (1 - lives)
            for sex, sigma in enumerate(np.exp([-0.1, 0.3]) if disperses else ()):
                step = np.exp(-((CELLS[:, None] - CELLS) ** 2).sum(axis=2) / (2 * gap * sigma**2)) * appeal[t + 1, sex]
                row[:, sex] = row[:, sex] @ (step / step.sum(axis=1, keepdims=True))


@pytest.mark.parametrize("disperses", [True, False])
def test_it_is_the_plain_filter_of_every_member_of_the_pool(disperses):
    model = ddml.DensitySCR(sexed(), pool=7, **(FULL | ({} if disperses else {"dispersal": False, "sigma": "~1"})))
    assert model.loglike(at(model)) == pytest.approx(plain_log_likelihood(7, disperses), abs=1e-9)


def test_no_pool_is_the_limit_of_a_huge_one():
    data, options = sexed(sites=SITES.assign(forest=[1, 0, -2])), FULL | {"dispersal": False, "sigma": "~1"}
    free, pooled = (ddml.DensitySCR(data, pool=pool, **options) for pool in (None, 10**7))
    shares = {"psi.Intercept": 1 - np.log(1e7), "entry.Intercept": -0.5 - np.log(1e7)}
    assert free.loglike(at(free)) == pytest.approx(pooled.loglike(at(pooled, **shares)), abs=1e-4)


def test_groups_that_are_alike_add_only_the_chance_of_each_known_sex():
    options = {"use": "~h", "centres": "~forest", "spacing": 1}
    plain, grouped = (ddml.DensitySCR(sexed(groups=groups), **options) for groups in (None, "sex"))
    of_sexes = np.log(expit(0.7) * expit(-0.7) ** 2)
    assert grouped.loglike(at(grouped)) == pytest.approx(plain.loglike(at(plain)) + of_sexes, abs=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pool": None},
        {"fixed": {"sigma": {"sex == 'F'": 0}, "phi": {"sex == 'M'": 0.7}, "centres": {"site == 'b'": 0}}},
        {"groups": ["race", "sex"], "kappa": "~race", "pool": None},
    ],
)
@pytest.mark.filterwarnings("ignore::ddml.DesignWarning")
def test_the_derivatives_are_exact(options):
    options = FULL | options
    data = sexed(captures=SEXED.assign(race=list("bbbaab")), groups=options.pop("groups", "sex"))
    problem = problem_of(ddml.DensitySCR(data, **options))
    exact, point = problem.objective, np.linspace(-0.5, 0.4, problem.design.size)
    ups, downs = ([exact(point + sign * h) for h in 1e-5 * np.eye(len(point))] for sign in (1, -1))
    slopes, columns = (
        np.array([(up[k] - down[k]) / 2e-5 for up, down in zip(ups, downs, strict=True)]) for k in (0, 1)
    )
    assert exact(point)[1] == pytest.approx(slopes, abs=1e-6)
    # Its gradient is good to 1e-7, and a column in kappa divides that by a step of 3e-5.
    assert Surface(problem).hessian(point) == pytest.approx(columns, abs=4e-3)


@pytest.mark.filterwarnings("ignore::ddml.DesignWarning")
def test_the_order_of_the_group_columns_changes_nothing():
    captures, heights = SEXED.assign(**{"eye colour": list("bbbaab")}), []
    for groups in (["eye colour", "sex"], ["sex", "eye colour"]):
        model = ddml.DensitySCR(sexed(captures=captures, groups=groups), **FULL, fixed={"ratio": 1})
        heights.append(model.loglike(at(model)))
    assert heights[0] == pytest.approx(heights[1], abs=1e-9)


def test_a_time_covariate_may_differ_by_group():
    rain = pd.DataFrame({"time": TIMES * 2, "sex": list("FFFMMM"), "rain": [0, 0, 0, 1, 1, 1]})
    by_rain = ddml.DensitySCR(sexed(), phi="~rain", detection="~rain", time_covariates=rain, spacing=1)
    by_sex = ddml.DensitySCR(sexed(), phi="~sex", detection="~sex", spacing=1)
    assert by_rain.loglike(at(by_sex)) == pytest.approx(by_sex.loglike(at(by_sex)), abs=1e-9)


def test_a_local_kernel_serves_groups_too(monkeypatch):
    far = pd.DataFrame({"site": range(40), "x": 50.0 + np.arange(40), "y": 0, "h": 0, "forest": 0})
    data = sexed(sites=pd.concat([SITES.assign(forest=[1, 0, -2]), far]))
    dense = ddml.DensitySCR(data, **FULL)
    monkeypatch.setattr("ddml.terms.spatial.survey._ALWAYS_DENSE", 0)
    local = ddml.DensitySCR(data, **FULL)
    assert not isinstance(problem_of(local).data.mask.excess, np.ndarray)
    assert local.score(at(local)) == pytest.approx(dense.score(at(dense)), abs=1e-8)


WORLD = SEXES._replace(entry=(-1.5, 0), detection=0.0)
TRUTH = [1, -0.5, -0.4, -1.5, 0.6, -0.3, 0, -0.6, 0.3, 0.6, *np.log([2.5, 1.8 / 2.5, 2.5, 0.4 / 0.6, 0.35 / 0.65])]


@pytest.fixture(scope="module")
def study():
    return simulated(WORLD, np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit(study):
    return fitted(WORLD, study[0])


def test_it_recovers_a_simulated_study(study, fit):
    assert fit.converged
    assert ((fit.params - TRUTH) / fit.bse).abs().max() < 3
    assert fit.tvalues["centres.forest"] > 2
    sizes, totals = fit.estimates("N"), fit.estimates("N_total")
    assert sizes["sex"].tolist() == ["F", "M"] * 5
    assert ((sizes["estimate"] - study[1].ravel()).abs() < 3 * sizes["se"]).all()
    assert totals["estimate"].to_numpy() == pytest.approx(sizes.groupby("time")["estimate"].sum().to_numpy())
    assert (sizes[["lower", "upper"]] % 1 == 0).all(axis=None)
    assert fit.estimates("D")["lower"].to_numpy() * fit.area == pytest.approx(sizes["lower"].to_numpy())
    assert totals["se"][0] ** 2 == pytest.approx(fit.cov_estimates(["N"]).to_numpy()[:2, :2].sum())
    assert fit.estimates("share")["estimate"][1] == pytest.approx(expit(fit.params["ratio.sex[T.M]"]))
    assert fit.estimates("phi")["sex"].tolist() == ["F", "M"]
    assert "is unknown" in str(fit.summary())


def test_the_maps_add_up_to_each_groups_abundance(study, fit):
    sizes, centres, keys = fit.estimates("N")["estimate"].to_numpy(), fit.centres(), ["time", "sex"]
    assert fit.use_map().groupby(keys)["use"].sum().to_numpy() == pytest.approx(10 * sizes)
    assert fit.density_map().groupby(keys)["centres"].mean().to_numpy() * fit.area == pytest.approx(sizes)
    recorded = centres["id"].map(study[0].captures.astype({"id": str}).groupby("id")["sex"].first())
    assert (centres["sex"] == recorded)[recorded != ""].all()
    assert centres["group_chance"][recorded != ""].to_numpy() == pytest.approx(1)
    assert 0.5 <= centres["group_chance"][recorded == ""].min() < 0.99
    for subset, expected in (("sex == 'M'", sizes[-1]), (None, sizes[-2:].sum())):
        assert fit.plot_map(subset=subset).collections[0].get_array().sum() == pytest.approx(10 * expected)
    assert len(fit.plot("phi").lines) == 2 * len(fit.plot("phi", subset="sex == 'M'").lines)


@pytest.mark.parametrize("pool", [3000, None])
def test_its_simulator_agrees_with_its_likelihood(pool):
    """In a large simulated study, the truth is within chance of the maximum."""
    options = FULL | {"phi": "~sex", "entry": "~sex", "spacing": 0.25, "pool": pool}
    model = ddml.DensitySCR(sexed(), **options)
    truth = at(model, **({} if pool else {"N_first.Intercept": 7, "entry.Intercept": 6}))
    problem = problem_of(model)
    point = np.linalg.solve(problem.design.to_coefficients, truth)
    surface = Surface(problem.with_data(problem.simulate(point, np.random.default_rng(0))))
    sizes, axes = np.linalg.eigh(-surface.hessian(point))
    assert ((surface(point)[1] @ axes) ** 2 / sizes)[sizes > 10].sum() < stats.chi2.isf(1e-3, np.sum(sizes > 10))


def test_resamples_keep_the_groups_and_their_gaps(fit):
    drawn = pd.concat([fit.simulate(seed=seed).captures.drop_duplicates("id") for seed in range(5)])
    assert set(drawn["sex"].dropna()) == {"F", "M"}
    assert 0.1 < drawn["sex"].isna().mean() < 0.35
    null = null_fit(fit_of(fit), dict.fromkeys(every_slope(fit_of(fit)), 0.0))
    first, second = null.resamples(np.random.SeedSequence(1).spawn(2))
    assert first != second
    assert max(abs(first), abs(second)) < 4


def test_a_saved_fit_keeps_its_groups(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = ddml.load(tmp_path / "fit.json")
    assert loaded.model.survey_data.groups == ["sex"]
    pd.testing.assert_frame_equal(loaded.centres(), fit.centres(), rtol=1e-6)
    assert loaded.bse.to_numpy() == pytest.approx(fit.bse.to_numpy(), rel=1e-3)


def test_fits_with_and_without_groups_are_not_compared():
    prints = [
        problem_of(ddml.DensitySCR(sexed(groups=groups), phi=phi, spacing=1)).fingerprint
        for groups, phi in [("sex", "~sex"), ("sex", "~1"), (None, "~1")]
    ]
    assert prints[0] == prints[1] != prints[2]


def test_one_record_of_a_sex_is_enough():
    data = sexed(captures=SEXED.assign(sex=["", " F", "unknown", "M", "?", "M"]))
    assert "Groups by sex: F (1), M (2), unknown (1)" in repr(data)


@pytest.mark.parametrize(
    ("sexes", "groups", "message"),
    [
        ("FFMMMM", "sex", "row 2: animal 1 has more than one sex"),
        ("FFFFFF", "sex", "1 group"),
        ("FFFMMM", "Sex", "no column 'Sex'"),
        ("FFFMMM", "site", "already has a meaning"),
    ],
)
def test_unclear_groups_are_refused(sexes, groups, message):
    with pytest.raises(ddml.DataError, match=message):
        sexed(captures=CAPTURES.assign(sex=list(sexes)), groups=groups)


def test_likely_slips_with_groups_are_pointed_out():
    with pytest.warns(ddml.DataWarning, match="'U' is taken as a group"):
        sexed(captures=CAPTURES.assign(sex=list("FFFMUM")))
    with pytest.raises(ddml.ModelError, match="groups='sex'"):
        ddml.DensitySCR(sexed(groups=None), phi="~sex")


@pytest.mark.parametrize("header", ["# Session ID Occasion Trap sex\n", "", "session id occasion trap sex\n"])
def test_trap_files_bring_their_groups(header, tmp_path):
    (path := tmp_path / "capt.txt").write_text(header + "1 a 1 a F\n1 b 2 b M\n2 a 1 b F\n2 c 1 a NA\n")
    data = ddml.SpatialData.from_traps(path, TRAPS, buffer=10, spacing=10, groups="sex")
    assert "F (1), M (1), unknown (1)" in repr(data)
    with pytest.raises(ddml.DataError, match="no column 'sex'"):
        ddml.SpatialData.from_traps(CAUGHT, TRAPS, buffer=10, spacing=10, times=[1, 2], groups="sex")
