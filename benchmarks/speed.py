"""Time fits and the density test. Run: python -m benchmarks.speed FOLDER

FOLDER holds data/dipper.csv, data/hoopoe/breeders.csv and bench/*.csv. Models of the js files and the
dippers have every parameter by time. A time runs from a frame in memory to standard errors. Its
unit, the yardstick, is the CPU time of one logistic regression by statsmodels on the same machine.
"""

import argparse
import resource
import statistics
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import ddml
from tests.conftest import read_shrikes

FORMULAS = {"CJS": ("phi", "p"), "Pradel": ("phi", "p", "lam"), "POPAN": ("phi", "p", "pent")}
JOBS = [
    ("data/dipper.csv", "CJS", 0.3),
    ("data/dipper.csv", "Pradel", 0.5),
    ("bench/js_20x5000.csv", "CJS", 0.7),
    ("bench/js_20x5000.csv", "Pradel", 1),
    ("bench/js_20x5000.csv", "POPAN", 2),
    ("bench/js_48x1000.csv", "CJS", 3),
    ("bench/js_48x1000.csv", "Pradel", 5),
]


def cpu_seconds(job, runs=7):
    times = []
    for _ in range(runs):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return statistics.median(times)


def yardstick():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((100_000, 10)), rng.binomial(1, 0.5, 100_000)
    return cpu_seconds(lambda: sm.Logit(y, X).fit(disp=0))


def fit_with_errors(frame, model):
    fit = getattr(ddml, model)(ddml.Histories(frame), **dict.fromkeys(FORMULAS[model], "~time")).fit()
    return fit.llf, fit.bse, [fit.estimates(name) for name in FORMULAS[model]]


def covariate_fit(frame):
    fit = ddml.CJS(ddml.Histories(frame), phi="~w").fit()
    return fit.llf, fit.bse


def multistate_fit(frame):
    fit = ddml.Multistate(ddml.Histories(frame), phi="~state", p="~state").fit()
    return fit.llf, [fit.estimates(name) for name in ("phi", "p", "psi")]


def density_fit(frame):
    return ddml.DensityPradel(ddml.Histories(frame)).fit()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, rows = parser.parse_args().folder, []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ddml.RangeWarning):
        unit = yardstick()
        for path, model, target in JOBS:
            job = partial(fit_with_errors, pd.read_csv(folder / path, dtype={"ch": str}), model)
            seconds = cpu_seconds(job)
            rows.append((Path(path).stem, model, job()[0], seconds, seconds / unit, target))
        for name, target in (("cjs_cov_10x10000", 2), ("cjs_cov_10x100000", 20)):
            job = partial(covariate_fit, pd.read_csv(folder / f"bench/{name}.csv", dtype={"ch": str}))
            seconds = cpu_seconds(job)
            rows.append((name, "CJS", job()[0], seconds, seconds / unit, target))
        geese = ddml.read(folder / "data/geese.inp").to_frame()
        seconds = cpu_seconds(lambda: multistate_fit(geese))
        rows.append(("geese", "Multistate", multistate_fit(geese)[0], seconds, seconds / unit, 5))
        shrikes = read_shrikes(folder / "data/shrike").window(1981, 2006)
        job = ddml.IPM(shrikes, immigration="~(1|time)").fit
        seconds = cpu_seconds(lambda: ddml.IPM(shrikes, immigration="~(1|time)").fit().estimates("N"))
        rows.append(("shrikes", "IPM", job().llf, seconds, seconds / unit, 8))
        hoopoes = pd.read_csv(folder / "data/hoopoe/breeders.csv", dtype={"ch": str})
        seconds = cpu_seconds(lambda: density_fit(hoopoes).estimates("lam"))
        fit = density_fit(hoopoes)
        rows.append(("hoopoes", "DensityPradel", fit.llf, seconds, seconds / unit, 1.5))
        seconds = cpu_seconds(lambda: fit.density_test(seed=1), runs=1)
        rows.append(("hoopoes", "density_test", np.nan, seconds, seconds / unit, 300))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"One yardstick is {unit:.3f} s. The process peaked at {peak:.0f} MB.")
    table = pd.DataFrame(rows, columns=["data", "model", "llf", "seconds", "yardsticks", "target"])
    print(table.round({"llf": 4, "seconds": 3, "yardsticks": 2}).to_string(index=False))
