"""The runner of simulation studies.

A study gives, for each estimator, its mean error with the Monte Carlo error of that, its spread, its mean standard
error and its coverage; and for each test, how often it rejects at 5%.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ddml


def judged(table, truth, row=0):
    found = table.iloc[row]
    return found["estimate"] - truth, found["se"], found["lower"] <= truth <= found["upper"]


def replicate(study, *seed):
    warnings.simplefilter("ignore", ddml.DdmlWarning)
    try:
        return study(np.random.default_rng(seed))
    except ddml.ModelError:
        return None


def report(runs):
    frame = pd.DataFrame([run for run in runs if run is not None])
    print(f"  {len(runs) - len(frame)} of {len(runs)} failed")
    for name, column in frame.items():
        if isinstance(column[0], np.ndarray):
            # Each data set gives a few resamples, and their pooled distribution stands in for its own.
            observed, *resampled = np.array(column.tolist()).T
            known, critical = observed[~np.isnan(observed)], np.nanquantile(resampled, 0.05)
            shares = f"{(known < critical).mean():.3f}, and lies below -1.645 in {(known < -1.645).mean():.3f}"
            print(f"  {name}, of {len(known)} fits with {np.isnan(resampled).sum()} failed refits: rejects {shares}")
            continue
        if column.dtype == bool:
            print(f"  {name}: rejects {column.mean():.3f}")
            continue
        errors, se, covers = np.array(column.tolist(), dtype=float).T
        bias = f"{np.nanmean(errors):+.4f} ± {np.nanstd(errors) / np.sqrt(len(errors)):.4f}"
        print(
            f"  {name}: error {bias}, median {np.nanmedian(errors):+.4f}, spread {np.nanstd(errors):.4f}, "
            f"se {np.nanmean(se):.4f}, covers {covers.mean():.3f}"
        )


def main(studies, about, n_sets=500):
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("studies", nargs="*")
    parser.add_argument("--sets", type=int, default=n_sets)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for number, study in enumerate(studies):
        if study.__name__ in options.studies or not options.studies:
            print(study.__name__, flush=True)
            report(Parallel(options.jobs)(delayed(replicate)(study, number, seed) for seed in range(options.sets)))
