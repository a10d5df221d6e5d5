"""The runner of simulation studies.

A study gives, for each estimator, its mean error with the Monte Carlo error of that, its spread, its mean standard
error and its coverage.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ddml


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
