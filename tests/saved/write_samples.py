"""Write the samples of a new format version. Run: python -m tests.saved.write_samples

Their data are simulated. Samples of a released version stay as they are, since users hold such files.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ddml
from ddml.results.saving import FORMAT_VERSION
from tests.conftest import estimated
from tests.populations import density_study, robust_study, site_study, spatial_study, steady_study


def packed(data):
    return ddml.Histories(data.to_frame().groupby("ch", as_index=False).sum(), data.intervals)


def samples():
    """Results of every kind, with every kind of option and column."""
    rng = np.random.default_rng(0)
    frame = steady_study(rng, 6, 80, loss=0.05).histories().to_frame()
    frame = frame.assign(site=rng.choice(["Süd", "Nord"], len(frame)), mass=rng.integers(8, 12, len(frame)) / 2)
    frame = frame.groupby(list(frame), as_index=False).size()
    frame = frame.assign(freq=frame["freq"] * frame.pop("size"), ringed=pd.Timestamp("2001-05-01"), note=None)
    frame["site"] = pd.Categorical(frame["site"], ["Süd", "Nord"])
    data = ddml.Histories(frame, [1, 1.5, 1, 1, 0.5], 2001, initial_age={"Süd": 0, "Nord": 1})
    design = ddml.CJS.design_data(data)
    design["phi"]["old"] = design["phi"]["Age"] > 0
    options = {"time_covariates": {"rain": [3, 1, 4, 1, 5, 9]}, "fixed": {"p": {"time == 2002": 0.5}}, "design": design}
    long = density_study(rng, 0.6, -0.01, n_occasions=12, p=0.8).histories().to_frame()
    long = ddml.Histories(long.groupby("ch", as_index=False).sum())
    few = ddml.Histories(
        pd.DataFrame({"ch": ["1100", "1010", "0110", "0101", "1111", "0011"], "freq": [9, 4, 7, 3, 5, 6]})
    )
    counts = pd.DataFrame({"time": range(1, 13), "count": [95, 120, 80, 111, 140, 90, np.nan, 70, 100, 130, 85, 99]})
    robust, sites = (
        packed(study[0]) for study in (robust_study(rng, initial=60, p=[0.2, 0.6]), site_study(rng, 4, scale=100))
    )
    with warnings.catch_warnings(action="ignore", category=ddml.DdmlWarning):
        return {
            "cjs": ddml.CJS(
                data, phi="~old + ns(mass, 2)", p="~rain + just_caught", links={"p": "cloglog"}, **options
            ).fit(cov_type="HC0"),
            "pradel_at_a_wall": ddml.Pradel(few, lam="~time").fit().with_c_hat(1.5),
            "popan": ddml.POPAN(data, phi="~time", p="~time", pent="~time", N="~site").fit(),
            "reml": ddml.CJS(long, phi="~(1|time)").fit(reml=True),
            "density": ddml.DensityPradel(long, form="linear", reference=4).fit(),
            "jolly_seber": ddml.JollySeber(data, by="site", bias_correction=False).fit(),
            "barker": ddml.BarkerRegression.from_fit(ddml.JollySeber(long).fit()).fit(use_t=True),
            "seniority": ddml.Seniority(data, gamma="~site").fit(),
            "count_index": ddml.CountIndexPradel(
                long, counts=counts.set_index("time")["count"], phi="~1", p="~1"
            ).fit(),
            "resighting": ddml.Pradel(long.with_unmarked([40] * 12), resighting=True).fit(),
            "joint": ddml.JointPradel(
                long, abundance=counts, growth="separate", distribution="negative_binomial"
            ).fit(),
            "abundance_alone": ddml.JointPradel(abundance=counts, growth="density").fit(),
            "estimated_covariate": ddml.CJS(long, phi="~me(count, 3)", time_covariates=counts.fillna(90)).fit(),
            "robust_design": ddml.RobustDesign(robust, leave="~1", c="~occasion").fit(),
            "robust_pradel": ddml.RobustPradel(robust, p="~mixture", abundance="linked").fit(),
            "robust_density": ddml.DensityPradel(robust).fit(),
            "multistate": ddml.Multistate(sites, p="~state", fixed={"psi": {"to_state == 'Y'": 0}}).fit(),
            "origins": ddml.Origins(sites, young=["Y"]).fit(),
            "mixture": ddml.POPAN(long, p="~mixture").fit(),
            "individual": ddml.CJS(long, p="~(1|individual)").fit(),
            "ipm": ddml.IPM(ddml.simulate_population(seed=1).data, count_error="lognormal").fit(),
            "spatial": ddml.DensitySCR(
                spatial_study(rng, pool=40, shape=(8, 8), n_years=3)[0], entry="~1", use="~h1", spacing=0.8
            ).fit(),
            "set": ddml.fit_set(ddml.CJS, few, phi=["~1", "~Time", "~wing"], criterion="bic", c_hat=1.2),
        }


def figures(results):
    """What a user would read from them."""
    if hasattr(results, "fits"):
        return [*results.table["criterion"], *results.average("phi")["se"], len(results.failed)]
    if hasattr(results, "logit_slope"):
        return [*results.params, *results.conf_int().to_numpy().ravel(), results.logit_slope]
    names = [name for name in ("phi", "p", "lam", "N", "index") if name in estimated(results)]
    # The first release gave this as the N of a linked design.
    names = ["N_expected" if name == "N" and "N_expected" in estimated(results) else name for name in names]
    # It gave no abundance by state.
    names = (
        [name for name in names if name != "N" or not isinstance(results.model, ddml.Multistate)]
        if hasattr(results, "llf")
        else names
    )
    return [value for name in names for value in results.estimates(name)[["estimate", "se"]].to_numpy().ravel()]


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for name, results in samples().items():
        if not (folder / f"{name}.json").exists():
            results.save(folder / f"{name}.json")
            (folder / f"{name}.expected").write_text(
                json.dumps([float(f"{figure:.8g}") for figure in figures(results)]) + "\n"
            )
