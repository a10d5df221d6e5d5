"""Open spatial capture-recapture with local density."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import ddml
from ddml.models.base import problem_of
from ddml.terms.spatial.bias import _adjustment
from ddml.terms.spatial.surface import Surface
from tests.populations import SPATIAL_FORMULAS, spatial_study

SITES = pd.DataFrame({"site": list("abc"), "x": [0.2, 1.7, 1.1], "y": [0.3, 0.6, 1.9], "h": [0.5, -1, 0.2]})
TIMES = [1, 2, 3.5]
EFFORT = pd.DataFrame(
    [(time, *row) for time in TIMES for row in [("a", 1, 1.0, 0.1), ("a", 2, 0.5, -1), ("c", 1, 2.0, time / 3)]],
    columns=["time", "site", "detector", "effort", "w"],
)
CAPTURES = pd.DataFrame(
    [
        (1, 1, "a", 1, 2, 0),
        (1, 1, "c", 1, 1, 0),
        (1, 3.5, "a", 2, 1, 0),
        (2, 2, "c", 1, 3, 1),
        (3, 2, "a", 2, 1, 0),
        (4, 3.5, "c", 1, 1, 0),
    ],
    columns=["id", "time", "site", "detector", "count", "lost"],
)
CELLS = np.array([(0.5, 0.5), (1.5, 0.5), (0.5, 1.5), (1.5, 1.5)])
PLAIN = {"phi": "~1", "entry": "~1", "use": "~h", "detection": "~w", "spacing": 1, "total_time": 2}
POINT = {
    "phi.Intercept": 0.4,
    "phi.density": -0.7,
    "entry.Intercept": -0.5,
    "entry.density": -0.9,
    "use.h": 0.6,
    "detection.Intercept": -0.3,
    "detection.w": 0.4,
    "kappa.Intercept": 0.2,
    "sigma.Intercept": -0.1,
    "psi.Intercept": -0.6,
    "N_first.Intercept": 1.0,
}


def tiny(**changes):
    return ddml.SpatialData(**({"captures": CAPTURES, "effort": EFFORT, "sites": SITES} | changes), bounds=(0, 2, 0, 2))


def at(model, **changes):
    return np.array([(POINT | changes).get(name, 0.1) for name in model.exog_names])


def use_by_cell():
    distances = np.linalg.norm(CELLS[:, None] - SITES[["x", "y"]].to_numpy(), axis=2)
    use = np.exp(-np.exp(0.2) * distances + 0.6 * SITES["h"].to_numpy())
    return use / use.sum(axis=1, keepdims=True)


def detection_chances(animal, time):
    """By cell, the chance of the animal's counts in a year when it was alive; and whether it was seen."""
    effort, caught = EFFORT[EFFORT["time"] == time], CAPTURES[(CAPTURES["id"] == animal) & (CAPTURES["time"] == time)]
    counts = effort.merge(caught, how="left", on=["site", "detector"])["count"].fillna(0).to_numpy()
    rates = (effort["effort"] * np.exp(-0.3 + 0.4 * effort["w"])).to_numpy()
    return stats.poisson.pmf(counts, 2 * use_by_cell()[:, [0, 0, 2]] * rates).prod(axis=1), counts.any()


def enumerated(animal, disperses):
    """The sum over every path of cells, every year of entry and every year of death."""
    n_years = 2 if animal == 2 else 3
    chances, seen = zip(*(detection_chances(animal, time) for time in TIMES[:n_years]), strict=True)
    total, squares = 0.0, ((CELLS[:, None] - CELLS) ** 2).sum(axis=2)
    for cells, states in itertools.product(*(itertools.product(kinds, repeat=n_years) for kinds in (range(4), "wad"))):
        chance = {"w": 1 - expit(-0.6), "a": expit(-0.6), "d": 0}[states[0]] / 4
        for t, gap in enumerate(np.diff(TIMES[:n_years])):
            phi, stays = expit(0.4) ** gap, (1 - expit(-0.5)) ** gap
            chance *= {"ww": stays, "wa": 1 - stays, "aa": phi, "ad": 1 - phi, "dd": 1}.get(
                "".join(states[t : t + 2]), 0
            )
            step = np.exp(-squares[cells[t]] / (2 * gap * np.exp(-0.2))) if disperses else np.eye(4)[cells[t]]
            chance *= step[cells[t + 1]] / step.sum()
        total += chance * math.prod(chances[t][cells[t]] if states[t] == "a" else not seen[t] for t in range(n_years))
    return total


@pytest.mark.parametrize("disperses", [True, False])
def test_without_density_it_is_the_sum_over_all_lives(disperses):
    model = ddml.DensitySCR(tiny(), pool=7, dispersal=disperses, **PLAIN)
    chance = math.perm(7, 4) * math.prod(enumerated(animal, disperses) for animal in [1, 2, 3, 4, 0, 0, 0])
    assert model.loglike(at(model)) == pytest.approx(np.log(chance), abs=1e-9)


def test_no_pool_is_the_limit_of_a_huge_one():
    size, options = 10**7, PLAIN | {"phi": "~density", "entry": "~density"}
    free, pooled = (ddml.DensitySCR(tiny(), pool=pool, dispersal=False, **options) for pool in (None, size))
    shares = {"psi.Intercept": 1 - np.log(size), "entry.Intercept": -0.5 - np.log(size)}
    assert free.loglike(at(free)) == pytest.approx(pooled.loglike(at(pooled, **shares)), abs=1e-4)


def test_density_is_the_use_of_the_others_given_the_data_so_far():
    """A plain filter over two years, with a row for each member of the pool."""
    captures = CAPTURES[CAPTURES["time"] < 3]
    data = tiny(captures=captures, effort=EFFORT[EFFORT["time"] < 3])
    model = ddml.DensitySCR(data, pool=5, dispersal=False, **(PLAIN | {"phi": "~density", "entry": "~density"}))
    (first, seen), (second, seen_again) = (
        map(np.array, zip(*(detection_chances(animal, time) for animal in [1, 2, 3, 0, 0]), strict=True))
        for time in (1, 2)
    )
    alive, waiting = expit(-0.6) / 4 * first, (1 - expit(-0.6)) / 4 * ~seen[:, None] * np.ones(4)
    uses = 2 * alive @ use_by_cell() / (alive + waiting).sum(axis=1, keepdims=True)
    density = (uses.sum(axis=0) - uses) @ use_by_cell().T
    present = alive * expit(0.4 - 0.7 * density) + waiting * expit(-0.5 - 0.9 * density)
    chances = (present * second + (alive + waiting - present) * ~seen_again[:, None]).sum(axis=1)
    assert model.loglike(at(model)) == pytest.approx(np.log(math.perm(5, 3) * chances.prod()), abs=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pool": None},
        {"phi": "~density + I(density**2)", "entry": "~time", "dispersal": False},
        {"phi": "~time", "entry": "~density + I(density**2)", "pool": None, "fixed": {"phi": {"time == 1": 0.8}}},
    ],
)
def test_the_gradient_is_exact(options):
    model = ddml.DensitySCR(tiny(), **(PLAIN | {"phi": "~density", "entry": "~density"} | options))
    point = at(model)
    differences = [(model.loglike(point + h) - model.loglike(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))]
    assert model.score(point) == pytest.approx(differences, abs=1e-6)


@pytest.mark.parametrize("shares_work", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pool": None, "dispersal": False},
        {"phi": "~density + I(density**2)", "entry": "~time", "fixed": {"kappa": 1.2}},
        {"phi": "~time", "fixed": {"sigma": 0.8}},
        {"phi": "~1", "entry": "~1"},
    ],
)
def test_the_searchs_shortcuts_leave_the_derivatives_as_they_are(options, shares_work, monkeypatch):
    if not shares_work:
        monkeypatch.setattr("ddml.likelihoods.spatial._KEEP", 0)
    problem = problem_of(ddml.DensitySCR(tiny(), **(PLAIN | {"phi": "~density", "entry": "~density"} | options)))
    surface, exact, point = Surface(problem), problem.objective, np.linspace(-0.5, 0.4, problem.design.size)
    columns = [(exact(point + h)[1] - exact(point - h)[1]) / 2e-5 for h in 1e-5 * np.eye(len(point))]
    assert [surface.height(point), surface(point)[0]] == pytest.approx([exact(point)[0]] * 2, abs=1e-12)
    assert surface(point)[1] == pytest.approx(exact(point)[1], abs=1e-6)
    assert surface.hessian(point) == pytest.approx(np.array(columns), rel=1e-3, abs=1e-3)


@pytest.fixture(scope="module")
def study():
    return spatial_study(np.random.default_rng(0), pool=90, shape=(14, 12), n_years=5)


@pytest.fixture(scope="module")
def fit(study):
    return ddml.DensitySCR(study[0], pool=90, **SPATIAL_FORMULAS).fit()


def test_it_recovers_a_simulated_study(study, fit):
    truths = pd.Series([1, -0.4, -1, -0.6, 0.6, -0.3, 0.7, -0.6, 0.3, np.log(2.5), np.log(2.5)], fit.params.index[:-1])
    assert fit.converged
    assert ((fit.params - truths) / fit.bse).abs().max() < 3
    sizes = fit.estimates("N")
    assert ((sizes["estimate"] - study[1]).abs() < 3 * sizes["se"]).all()
    assert "approximate" in str(fit.summary())
    assert "per head" in str(fit.summary())
    assert "steep" in str(fit.summary())
    assert study[0].n_animals < 80
    assert "so few animals" in " ".join(str(fit.summary()).split())


def test_the_adjustment_for_bias_is_firths_in_a_poisson_regression():
    """With a log link it is half the leverages, and a mean that is linear in its coefficients has no bias."""
    X, point, both = np.column_stack([np.ones(9), np.linspace(0, 2, 9)]), np.array([1.0, -0.3]), np.arange(2)
    information = X.T * np.exp(X @ point) @ X
    leverages = np.exp(X @ point) * np.diag(X @ np.linalg.solve(information, X.T))
    added, found = _adjustment(lambda trial: np.exp(X @ trial), point, both)
    assert added == pytest.approx(X.T @ leverages / 2, rel=1e-4)
    assert found == pytest.approx(information, rel=1e-4)
    assert _adjustment(lambda trial: X @ trial, point, both)[0] == pytest.approx([0, 0], abs=1e-6)


def test_the_corrected_slope_on_entry_is_less_steep(fit):
    slopes = fit.slopes()
    slope, se, corrected = slopes.loc["entry.density", ["per_unit", "se_per_unit", "corrected"]]
    assert slope < corrected < slope + se
    assert np.isnan(slopes.loc["phi.density", "corrected"])
    assert f"{corrected:.3g}" in str(fit.summary())


def test_the_default_mask_resolves_where_captures_put_a_fixed_centre():
    """Its error in log kappa is one step of Newton's method from a much finer mask's score."""
    data = spatial_study(np.random.default_rng(2), sigma=0, pool=120, shape=(12, 10), n_years=5)[0]
    options = SPATIAL_FORMULAS | {"phi": "~1", "entry": "~1", "pool": 120}
    default, moving = (ddml.DensitySCR(data, dispersal=disperses, **options) for disperses in (False, True))
    fine, wide = (ddml.DensitySCR(data, dispersal=False, spacing=spacing, **options) for spacing in (0.12, 0.4))
    truth = np.array([0, -2, 0.6, -0.3, 0.7, -0.6, 0.3, np.log(2.5), -0.4])
    exact, of_default, of_wide = (model.score(truth)[7] for model in (fine, default, wide))
    information = (of_wide - wide.score(truth + 1e-3 * np.eye(9)[7])[7]) / 1e-3
    assert abs(of_default - exact) / information < 0.005 < abs(of_wide - exact) / information
    assert default.spacing < moving.spacing
    assert problem_of(default).fingerprint == problem_of(moving).fingerprint != problem_of(wide).fingerprint


def test_the_maps_and_centres_add_up_to_abundance(fit):
    sizes, centres = fit.estimates("N")["estimate"].to_numpy(), fit.centres()
    assert fit.use_map().groupby("time")["use"].sum().to_numpy() == pytest.approx(10 * sizes)
    assert fit.density_map().groupby("time")["centres"].mean().to_numpy() * fit.area == pytest.approx(sizes)
    assert fit.estimates("D")["estimate"].to_numpy() * fit.area == pytest.approx(sizes)
    assert centres.loc[centres["caught"], "alive"].to_numpy() == pytest.approx(1)
    assert fit.plot_map().get_title() == "Use at time 5"
    assert fit.plot("phi").get_xlabel().startswith("Local density")


def test_units_change_no_slope_per_standard_deviation(study, fit):
    data = study[0]
    metres = ddml.SpatialData(
        captures=data.captures,
        effort=data.effort,
        sites=data.sites.assign(x=lambda sites: sites["x"] * 100 + 2.6e6, y=lambda sites: sites["y"] * 100 + 6e6),
        bounds=np.array(data.bounds) * 100 + [2.6e6, 2.6e6, 6e6, 6e6],
    )
    other = ddml.DensitySCR(metres, pool=90, **(SPATIAL_FORMULAS | {"total_time": 1})).fit()
    assert other.slopes()["per_sd"].to_numpy() == pytest.approx(fit.slopes()["per_sd"].to_numpy(), abs=0.01)
    assert other.params["kappa.Intercept"] == pytest.approx(fit.params["kappa.Intercept"] - np.log(100), abs=1e-3)


def test_a_local_kernel_gives_the_same_likelihood(monkeypatch):
    data = spatial_study(np.random.default_rng(1), pool=40, shape=(60, 50), n_years=2)[0]
    local = ddml.DensitySCR(data, spacing=1, **SPATIAL_FORMULAS)
    monkeypatch.setattr("ddml.terms.spatial.survey._ALWAYS_DENSE", np.inf)
    dense = ddml.DensitySCR(data, spacing=1, **SPATIAL_FORMULAS)
    assert not isinstance(problem_of(local).data.mask.excess, np.ndarray)
    point = at(local, **{"kappa.Intercept": 0.9})
    assert local.score(point) == pytest.approx(dense.score(point), rel=1e-3, abs=1e-3)


@pytest.fixture(scope="module")
def coarse(study):
    with pytest.warns(ddml.ReliabilityWarning, match="is coarse"):
        return ddml.DensitySCR(study[0], pool=90, entry="~1", spacing=1.6, total_time=10).fit()


@pytest.mark.slow
def test_resampling(coarse):
    test = coarse.density_test(n_boot=19, seed=1)
    assert 0 < test.pvalue <= 1
    assert test.n_failed <= 1
    ratios = coarse.bootstrap_errors(n_boot=19, seed=1)["se"] / coarse.bse
    assert 0.5 < ratios["phi.density"] < 2
    assert 0.5 < coarse.simulate(seed=1).n_animals / coarse.model.survey_data.n_animals < 1.5


@pytest.mark.filterwarnings("ignore:.*The mask's spacing")
def test_a_coarse_mask_and_a_small_pool_are_pointed_out(study, coarse):
    with pytest.warns(ddml.ReliabilityWarning, match="finer mask changes .*spacing=0.8"):
        coarse.mask_check()
    with pytest.warns(ddml.ReliabilityWarning, match="pool=None"):
        ddml.DensitySCR(study[0], pool=study[0].n_animals, phi="~1", entry="~1", spacing=1.6).fit()


@pytest.mark.filterwarnings("ignore:.*The mask's spacing")
def test_a_model_set(study, coarse):
    found = ddml.fit_set(
        ddml.DensitySCR, study[0], phi=["~1", "~density"], entry="~1", pool=90, spacing=1.6, total_time=10
    )
    assert not found.failed
    assert max(member.llf for member in found.fits.values()) == pytest.approx(coarse.llf, abs=1e-3)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("site", "z", "row 2.* z "), ("site", "b", "row 2.*no effort"), ("count", -1, "row 2"), ("time", 9, "row 2")],
)
def test_a_bad_capture_is_named(column, value, message):
    captures = CAPTURES.copy()
    captures.loc[2, column] = value
    with pytest.raises(ddml.DataError, match=message):
        tiny(captures=captures)


def test_a_mask_too_large_for_memory_is_refused_with_one_that_fits():
    with pytest.raises(ddml.ModelError, match=r"GB.*Use spacing=0\.00"):
        ddml.DensitySCR(tiny(), spacing=1e-5)


def test_the_text_layout_of_secr_reads_as_its_tables_do(tmp_path):
    (tmp_path / "traps.txt").write_text("# Detector x y\nA1 0 0 111\nA2 10 0 101\nB1 0 11 111 # moved\n")
    (tmp_path / "capt.txt").write_text("# Session ID Occasion Trap\n1 01 1 A1\n1 01 3 B1\n1 1 2 A1\n2 01 -3 A2\n")
    data = ddml.SpatialData.from_traps(tmp_path / "capt.txt", tmp_path / "traps.txt", buffer=20, spacing=10)
    assert data.captures["id"].tolist() == ["01", "01", "1", "01"]
    assert data.captures["lost"].tolist() == [0, 0, 0, 1]
    assert data.effort["effort"].tolist() == [3, 2, 3] * 2
    assert data.sites.set_index("site").loc[data.effort["site"][:3], "y"].tolist() == [0, 0, 10]


def test_a_landscape_that_ends_at_the_detectors_is_pointed_out(study):
    data = study[0]
    cut = ddml.SpatialData(
        captures=data.captures, effort=data.effort, sites=data.sites[data.sites["site"].isin(data.effort["site"])]
    )
    with pytest.warns(ddml.ReliabilityWarning, match="at the edge"):
        ddml.DensitySCR(cut, phi="~1", entry="~1", spacing=0.7).fit()


TRAPS = pd.DataFrame({"trap": ["a", "b"], "x": [0, 10], "y": [0, 0]})
CAUGHT = pd.DataFrame({"session": ["S10", "S10", "S9", "S9"], "id": 1, "occasion": [1, 3, 1, 2], "trap": "a"})


def test_sessions_are_ordered_by_their_numbers_or_by_name():
    for times in ([4, 6], {"S10": 6, "S9": 4}):
        data = ddml.SpatialData.from_traps(CAUGHT, TRAPS.assign(effort=25), buffer=10, spacing=10, times=times)
        assert (data.captures["time"].tolist(), set(data.effort["effort"])) == ([6, 6, 4, 4], {25})


@pytest.mark.parametrize(
    ("captures", "traps", "message"),
    [
        ({"session": ["May", "May", "April", "April"]}, {}, "do not give their order"),
        ({"occasion": [3, 5, 1, 2]}, {}, "start at 3"),
        ({"occasion": 1}, {"usage": 25}, "call the column 'effort'"),
        ({}, {"usage": "110"}, "row 1: the trap had no effort"),
    ],
)
def test_unclear_trap_files_are_refused(captures, traps, message):
    with pytest.raises(ddml.DataError, match=message):
        ddml.SpatialData.from_traps(
            CAUGHT.assign(**captures), TRAPS.assign(**traps), buffer=10, spacing=10, times=[1, 2]
        )


def from_files(shared, name, **options):
    files = (shared / "data" / "spatial" / f"{name}_{kind}.csv" for kind in ("captures", "traps"))
    return ddml.SpatialData.from_traps(*files, **options)


def test_the_ovenbirds_agree_with_another_detection_function(shared):
    data = from_files(shared, "ovenbirds", buffer=300, spacing=30)
    fit = ddml.DensitySCR(data, phi="~1", entry="~1", dispersal=False).fit()
    assert fit.estimates("phi").loc[0, ["estimate", "se"]].tolist() == pytest.approx([0.52, 0.06], rel=0.1)
    assert fit.estimates("D")["estimate"].mean() * 1e4 == pytest.approx(0.8, rel=0.1)


@pytest.mark.parametrize(
    ("name", "spacing", "times"), [("field_voles", 7, [0, 23, 46, 67]), ("possums", 30, [0, 4, 7, 12, 16, 19])]
)
@pytest.mark.filterwarnings("ignore:.*The mask's spacing")
def test_real_grids_fit(shared, name, spacing, times):
    data = from_files(shared, name, buffer=3 * spacing, spacing=spacing, times=times)
    assert ddml.DensitySCR(data, spacing=spacing * 1.5).fit().converged
