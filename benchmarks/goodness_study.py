"""The level and power of the fit tests, and the mean of each c-hat. Run: python -m benchmarks.goodness_study"""

import argparse
import warnings

import numpy as np
import pandas as pd

import ddml
from tests.populations import release_study

SCENARIOS = {
    "the model holds": {},
    "the same, with 10% of recaptures lost": {"loss": 0.1},
    "the same, with 30 marked a year": {"releases": 30},
    "30% of new animals are transients": {"transients": 0.3},
    "p is 0.7 after a capture": {"p_after_capture": 0.7},
    "p is 0.3 after a capture": {"p_after_capture": 0.3},
}


def outcomes(seed, options):
    data = ddml.Histories(release_study(np.random.default_rng(seed), **options))
    tests = ddml.goodness_of_fit(data)
    fletcher = ddml.CJS(data, phi="~time", p="~time").fit().fletcher_c_hat()
    return {
        "overall": tests.pvalue < 0.05,
        **(tests.signed["pvalue"] < 0.05),
        "c_hat": tests.c_hat,
        "Fletcher": fletcher,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000)
    n_sets = parser.parse_args().sets
    warnings.simplefilter("ignore", ddml.ReliabilityWarning)
    rows = {
        name: pd.DataFrame([outcomes([number, seed], options) for seed in range(n_sets)]).mean()
        for number, (name, options) in enumerate(SCENARIOS.items())
    }
    print(pd.DataFrame(rows).T.round(3).to_string())
