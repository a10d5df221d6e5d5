"""A Hessian in blocks must give what the whole matrix gives."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ddml
from ddml.core import grouping
from ddml.inference import blocks
from ddml.inference.mixed import information
from ddml.models.base import problem_of
from ddml.results.results import fit_of
from tests.populations import regulated_study

pytestmark = pytest.mark.filterwarnings("ignore::ddml.DdmlWarning")


@functools.cache
def scheme(n_sites, n_years=8):
    """The second site was not worked in one year, so its block is smaller."""
    rng = np.random.default_rng(0)
    studies = [
        regulated_study(rng, n_years, -0.6, initial=500, sd=0.2, p=rng.uniform(0.4, 0.7, n_years))
        for _ in range(n_sites)
    ]
    frames = [study.histories().to_frame().assign(site=f"s{number}") for number, study in enumerate(studies)]
    frames[1]["ch"] = frames[1]["ch"].str.slice_replace(3, 4, ".")
    frame = pd.concat(frames)
    return ddml.Histories(frame[frame["ch"].str.contains("1")].groupby(["ch", "site"], as_index=False).sum())


BY_SITE = "~time * site"
TOTALS = pd.DataFrame({"time": range(1, 9), "count": [2500, 2400, 2700, 2550, 2300, 2600, 2500, 2450]})
CASES = {
    "all by site": (ddml.CJS, {"phi": BY_SITE, "p": BY_SITE}, {}, ["phi", "p"]),
    "with a border": (ddml.CJS, {"phi": BY_SITE, "p": "~time"}, {}, ["phi", "p"]),
    "sandwich": (ddml.CJS, {"phi": BY_SITE, "p": "~1"}, {"cov_type": "HC0"}, ["phi"]),
    "Pradel": (ddml.Pradel, {"phi": "~site", "p": "~site", "f": BY_SITE}, {}, ["lam", "N"]),
    "nested": (ddml.CJS, {"phi": "~(1|site) + (1|site:time)", "p": "~(1|site:time)"}, {}, ["phi", "sd"]),
    "REML": (ddml.CJS, {"phi": "~site", "p": "~(1|time) + (1|site:time)"}, {"reml": True}, ["p", "sd"]),
    "density": (
        ddml.DensityPradel,
        {"lam": "~density + (1|site:time)", "phi": "~(1|time)", "p": "~(1|time) + (1|site:time)"},
        {},
        ["lam", "index", "sd"],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_blocks_change_no_result(name, monkeypatch):
    (model, formulas, options, names), data = CASES[name], scheme(5)
    monkeypatch.setattr(grouping, "_FEWEST_COORDINATES", np.inf)
    # Errors from draws would differ by chance.
    monkeypatch.setattr("ddml.core.levels._MOST_LEVELS", 0)
    whole = model(data, **formulas).fit(**options)
    monkeypatch.setattr(grouping, "_FEWEST_COORDINATES", 0)
    monkeypatch.setattr(blocks, "_MANY_COORDINATES", 0)
    fit = model(data, **formulas).fit(**options)
    assert (len(fit_of(whole).problem.blocks.local), len(fit_of(fit).problem.blocks.local)) == (0, 5)
    assert sparse.issparse(fit_of(fit).estimates(names[0]).cov_root)
    assert (fit.llf, fit.n_params) == pytest.approx((whole.llf, whole.n_params), abs=1e-6)
    scale = np.outer(whole.bse, whole.bse)
    np.testing.assert_allclose(fit.cov_params() / scale, whole.cov_params() / scale, atol=3e-4)
    for quantity in names:
        pd.testing.assert_frame_equal(fit.estimates(quantity), whole.estimates(quantity), rtol=1e-3)
    np.testing.assert_allclose(fit.cov_estimates(names), whole.cov_estimates(names), rtol=2e-3, atol=1e-6)


def test_a_term_that_joins_the_groups_leaves_no_blocks(monkeypatch):
    monkeypatch.setattr(grouping, "_FEWEST_COORDINATES", 0)
    frame = scheme(5).to_frame()
    data = ddml.Histories(frame.assign(ch=frame["ch"].str.replace(".", "0")))
    apart, joined = ddml.Pradel(data, lam=BY_SITE), ddml.JointPradel(data, abundance=TOTALS, lam=BY_SITE)
    assert [len(problem_of(model).blocks.local) for model in (apart, joined)] == [5, 0]


def test_many_sites_take_no_more_gradients_than_a_few_and_give_the_same_errors(monkeypatch):
    """Here the determinant's bending between sites is lumped, since they share random years."""
    formulas = {"lam": "~density + (1|site:time)", "phi": "~1", "p": "~(1|time)"}
    few, fit = (ddml.DensityPradel(scheme(n_sites), **formulas).fit() for n_sites in (10, 50))
    assert fit_of(fit).problem.blocks.n_directions == fit_of(few).problem.blocks.n_directions
    assert abs(fit.params["lam.density"] + 0.6) < 3 * fit.bse["lam.density"]
    monkeypatch.setattr(information, "_MOST_LONE_STEPS", np.inf)
    np.testing.assert_allclose(fit.bse, fit.model.fit(fit.params).bse, rtol=1e-3)
    assert abs(fit.laplace_check(n_draws=200, seed=0)["error"]) < 1
