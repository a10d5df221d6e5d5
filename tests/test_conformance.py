"""What every model must do, alone and with each option or pair of options that it allows."""

import functools
import inspect
import itertools
import runpy
from pathlib import Path
from typing import NamedTuple

import numdifftools
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import ddml
from ddml.results.intervals.profiles import profile_intervals
from ddml.results.results import fit_of
from tests import fates
from tests.closed import closed_study
from tests.populations import regulated_study, robust_study, site_study, spatial_study

Transients = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "own_likelihood.py"))["Transients"]
pytestmark = pytest.mark.filterwarnings("ignore::ddml.DdmlWarning")

N_OCCASIONS = 8
# Half the animals are much easier to catch, so that hidden classes are there to be found.
HALVES = [regulated_study(np.random.default_rng(0), N_OCCASIONS, -0.5, 400, 0.15, p) for p in (0.3, 0.85)]
COUNTS = pd.DataFrame({"time": range(1, N_OCCASIONS + 1), "count": HALVES[0].size + HALVES[1].size})
NOISY_COUNTS = (COUNTS["count"] * np.exp(0.2 * np.sin(np.arange(N_OCCASIONS) * 2.0))).tolist()
# The term that each option adds to the formula of capture, or of survival. Losses are in the data.
ON_CAPTURE = {"mixture": "mixture", "trap": "just_caught", "individual": "(1|individual)"}
ON_SURVIVAL = {"random": "(1|time)", "measured": "me(rain, 0.1)"}
OPTIONS = [*ON_CAPTURE, *ON_SURVIVAL, "losses"]
CLASSES = {"mixture", "individual"}
QUICK_WITH_CLASSES = {"CJS", "Closed", "Huggins"}


class Case(NamedTuple):
    model: type
    data: str = "open"
    keywords: tuple = ()
    refuses: tuple = ()  # options, or sets of options that it takes only one at a time
    survival: str = "phi"  # or another rate that takes the options of survival, and is profiled
    options: tuple = tuple(OPTIONS)


SHY_AND_LOST = {"trap", "losses"}
CASES = {
    "CJS": Case(ddml.CJS),
    "Seniority": Case(ddml.Seniority, refuses=(*ON_CAPTURE,), survival="gamma"),
    "POPAN": Case(ddml.POPAN),
    "POPAN with resighting": Case(
        ddml.POPAN, "resighting", (("resighting", True),), (*CLASSES, "trap"), options=(*ON_CAPTURE, "random")
    ),
    "Pradel": Case(ddml.Pradel, refuses=(SHY_AND_LOST,)),
    "Pradel with f": Case(ddml.Pradel, keywords=(("f", "~1"),), options=("mixture", "random", "losses")),
    "transients": Case(
        ddml.Pradel, keywords=(("transient", "~1"),), refuses=(SHY_AND_LOST,), options=("trap", "losses")
    ),
    "density with transients": Case(ddml.DensityPradel, keywords=(("transient", "~1"),), options=("losses",)),
    "noisy counts": Case(
        ddml.CountIndexPradel, keywords=(("counts", NOISY_COUNTS), ("count_error", "lognormal")), options=("losses",)
    ),
    "joint robust": Case(ddml.JointPradel, "robust", (("abundance", COUNTS),), options=("random",)),
    "resighting": Case(
        ddml.Pradel, "resighting", (("resighting", True),), (*CLASSES, "trap"), options=(*ON_CAPTURE, *ON_SURVIVAL)
    ),
    "CountIndexPradel": Case(
        ddml.CountIndexPradel, keywords=(("counts", COUNTS["count"].tolist()),), refuses=(*CLASSES, SHY_AND_LOST)
    ),
    "JointPradel": Case(ddml.JointPradel, keywords=(("abundance", COUNTS),), refuses=(*CLASSES, SHY_AND_LOST)),
    "joint density": Case(
        ddml.JointPradel, keywords=(("abundance", COUNTS), ("growth", "density")), refuses=(*CLASSES, SHY_AND_LOST)
    ),
    "DensityPradel": Case(ddml.DensityPradel, refuses=(SHY_AND_LOST,)),
    "robust density": Case(ddml.DensityPradel, "robust", refuses=("trap", "individual")),
    "RobustPradel": Case(ddml.RobustPradel, "robust", refuses=("trap", "individual")),
    "RobustDesign": Case(ddml.RobustDesign, "robust", refuses=("trap", "individual")),
    "linked density": Case(
        ddml.DensityPradel, "robust", (("abundance", "linked"), ("lifelong", True)), options=("mixture",)
    ),
    "lifelong Pradel": Case(ddml.RobustPradel, "robust", (("lifelong", True),), options=("mixture",)),
    "lifelong design": Case(ddml.RobustDesign, "robust", (("lifelong", True),), options=("mixture", "losses")),
    "Multistate": Case(ddml.Multistate, "sites", refuses=(*ON_CAPTURE,)),
    "Origins": Case(ddml.Origins, "sites", (("young", ["Y"]),), (*ON_CAPTURE,), "gamma"),
    "Closed": Case(ddml.Closed, "closed", refuses=("trap",), survival="c"),
    "Huggins": Case(ddml.Closed, "closed", (("f0", None),), ("trap",), "c"),
    **{
        name: Case(getattr(ddml, name), name, refuses=(*ON_CAPTURE,), survival="S", options=tuple(options))
        for names, options in [("KnownFate NestSurvival Recovery", OPTIONS[:-1]), ("LiveDead BarkerResight", OPTIONS)]
        for name in names.split()
    },
    "Brownie": Case(ddml.Recovery, "Recovery", (("f", "~1"),), survival="S", options=(*ON_SURVIVAL,)),
    "CustomModel": Case(Transients, "short", refuses=(*ON_CAPTURE,)),
    "IPM": Case(ddml.IPM, "integrated", refuses=(*ON_CAPTURE,), survival="phi_adult", options=tuple(OPTIONS[:-1])),
    "DensitySCR": Case(ddml.DensitySCR, "spatial", (("entry", "~1"), ("spacing", 0.8)), survival="kappa", options=()),
}


def is_refused(case, options):
    conflicts = [{option} if isinstance(option, str) else option for option in (*case.refuses, CLASSES)]
    return any(conflict <= set(options) for conflict in conflicts)


def is_slow(name, options):
    """Every model is quick alone. Hidden classes need many starts, and a custom likelihood many differences."""
    is_differenced = name == "CustomModel" and not ON_SURVIVAL.keys().isdisjoint(options)
    has_classes = name not in QUICK_WITH_CLASSES and not CLASSES.isdisjoint(options)
    return not is_refused(CASES[name], options) and (len(options) > 1 or is_differenced or has_classes)


def combinations(refused):
    return [
        pytest.param(name, options, id=" + ".join([name, *options]), marks=[pytest.mark.slow] * is_slow(name, options))
        for name, case in CASES.items()
        for size in range(3)
        for options in itertools.combinations(case.options, size)
        if is_refused(case, options) == refused
    ]


@functools.cache
def study(kind, has_losses):
    rng = np.random.default_rng(0)
    if kind == "integrated":
        return ddml.simulate_population(n_years=8, seed=1).data
    if kind == "spatial":
        return spatial_study(rng, pool=40, shape=(8, 8), n_years=3)[0]
    if kind in fates.STUDIES:
        return (ddml.Nests if kind == "NestSurvival" else ddml.LiveDeadHistories)(fates.study(rng, kind, has_losses))
    if kind == "robust":
        data = robust_study(rng, N_OCCASIONS, places=3, initial=400, p=[0.2, 0.7])[0]
    elif kind == "closed":
        data = closed_study(rng, np.repeat([0.15, 0.55], 300)[:, None] * np.ones(6))
    elif kind == "sites":
        data = site_study(rng, N_OCCASIONS, scale=200)[0]
    else:
        frame = pd.concat(half.histories().to_frame() for half in HALVES)
        # Derivatives by differences are slow, so a custom likelihood gets four occasions.
        frame = frame.assign(ch=frame["ch"].str[:4]) if kind == "short" else frame
        data = ddml.Histories(frame[frame["ch"].str.contains("1")], groups=[])
    frame = data.to_frame()
    frame = frame.loc[frame.index.repeat(frame["freq"]), ["ch"]]
    frame = frame.assign(freq=np.where(rng.random(len(frame)) < 0.1 * has_losses, -1, 1)).value_counts().reset_index()
    data = ddml.Histories(frame.assign(freq=frame["freq"] * frame.pop("count")), data.intervals)
    return data.with_unmarked([250] * N_OCCASIONS) if kind == "resighting" else data


def arguments(case, options):
    data, keywords = study(case.data, "losses" in options), dict(case.keywords)
    for name, terms in {"p": ON_CAPTURE, case.survival: ON_SURVIVAL}.items() if case.options else ():
        # A model without capture is asked for its options on survival.
        name = name if name in inspect.signature(case.model).parameters or case.model is Transients else case.survival
        keywords[name] = " + ".join([keywords.get(name, "~1"), *(terms[key] for key in options if key in terms)])
    if "measured" in options:
        n_times = len(data.years if case.data == "integrated" else np.unique(data.times))
        keywords["time_covariates"] = {"rain": np.sin(np.arange(n_times) * 2.0)}
    return data, keywords


@pytest.mark.parametrize(("name", "options"), combinations(refused=True))
def test_a_pair_that_makes_no_sense_is_refused_by_name(name, options):
    data, keywords = arguments(CASES[name], options)
    with pytest.raises(ddml.ModelError, match=r"cannot join (mixture|just_caught|\(1\|individual\)) with \S+"):
        CASES[name].model(data, **keywords)


@pytest.mark.parametrize(("name", "options"), combinations(refused=False))
def test_conformance(name, options, tmp_path, monkeypatch):
    # In the small spatial study, a profile's search from each scattered start takes longer than all the other checks.
    monkeypatch.setattr("ddml.results.intervals.profiles._FURTHER_STARTS", 1)
    case = CASES[name]
    data, keywords = arguments(case, options)
    fit = case.model(data, **keywords).fit()
    assert fit.converged
    check_gradient(fit)
    check_resamples(case, keywords, fit)
    check_saving(case, fit, tmp_path / "fit.json")
    check_profile_and_fixed_value(case, data, keywords, fit)
    again = type("Subclass", (case.model,), {})(data, **keywords)
    assert again.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-5)
    assert again.exog_names == fit.params.index.tolist()


def check_gradient(fit):
    """Along a random direction, at a point beside the maximum."""
    rng, scale = np.random.default_rng(0), np.minimum(np.nan_to_num(fit.bse.to_numpy(), nan=0.1), 0.1)
    point, direction = (
        fit.params.to_numpy() + scale * rng.uniform(-0.3, 0.3, len(scale)),
        scale * rng.normal(size=len(scale)),
    )
    slope = numdifftools.Derivative(lambda step: fit.model.loglike(point + step * direction), step=1e-2, order=4)(0.0)
    assert fit.model.score(point) @ direction == pytest.approx(slope, rel=1e-3, abs=1e-3)


def check_resamples(case, keywords, fit):
    """A simulated study differs from the data, in every term, and its refit does not reject the truth."""
    if case.model is Transients:
        with pytest.raises(ddml.ModelError, match="cannot be simulated"):
            fit.simulate()
        return
    problem, point = fit_of(fit).problem, fit_of(fit).point
    heights = {problem.objective(point)[0]}
    for seed in range(2):
        heights.add(problem.with_data(problem.simulate(point, np.random.default_rng(seed))).objective(point)[0])
    assert len(heights) == 3
    drawn = fit.simulate(seed=0)
    if isinstance(drawn, tuple):
        drawn, keywords = drawn[0], keywords | {"abundance": drawn[1]}
    refit = case.model(drawn, **keywords).fit()
    truth = fit.params.copy()
    assert refit.converged
    if problem.description.density:
        # Chi-square theory fails for slopes on density in a short series, and for the rates that share them.
        steady = ~truth.index.str.startswith(("lam", *(f"{name}." for name in problem.design.slopes)))
        assert ((refit.params - truth) / refit.bse)[steady & ~truth.index.str.contains("sd")].abs().max() < 4.5
        return
    if (
        never := {ddml.POPAN: "N.Intercept", ddml.Closed: "f0.Intercept"}.get(case.model)
        if "f0" not in keywords
        else None
    ):
        # Its coefficient is for the animals never caught, and it is the superpopulation that stays.
        real, new = (
            one.n_animals - (one.counts()["d"].sum() if "resighting" in keywords else 0)
            for one in (fit.model.histories, drawn)
        )
        truth[never] = np.log(np.exp(truth[never]) + real - new)
    assert -1e-3 < 2 * (refit.llf - refit.model.loglike(truth)) < chi2.isf(1e-4, len(truth))


def check_saving(case, fit, path):
    fit.save(path)
    loaded = ddml.load(path, model=Transients) if case.model is Transients else ddml.load(path)
    assert (type(loaded), loaded.llf, loaded.n_params) == (type(fit), fit.llf, fit.n_params)
    np.testing.assert_allclose([loaded.params, loaded.bse], [fit.params, fit.bse], rtol=1e-3)


def check_profile_and_fixed_value(case, data, keywords, fit):
    """With a rate fixed at an end of its profile interval, the likelihood has dropped by the chi-square's half."""
    name = "p" if keywords.get("p") == "~1" else case.survival
    inner, table = fit_of(fit), fit.estimates(name)
    ((lower, upper),) = profile_intervals(inner, inner.quantity(name), inner.estimates(name).take([0]), name, 0.2, 1)
    assert lower < table["estimate"][0] < upper
    held = case.model(data, **keywords, fixed={name: lower}).fit()
    assert set(held.estimates(name)["status"]) == {"fixed"}
    if table["estimate"].nunique() == 1 and "(1|time)" not in fit.model.formulas[name]:
        assert 2 * (fit.llf - held.llf) == pytest.approx(chi2.isf(0.2, 1), abs=0.05)
