"""Jolly-Seber's reported covariances beside those seen in simulation. Run: python -m benchmarks.jolly_seber_study"""

import argparse

import numpy as np
import pandas as pd

import ddml
from tests.populations import jolly_seber_errors

PAIRS = [
    *((f"{name}[time=4]",) * 2 for name in ("phi", "p", "M", "N", "B", "lam", "f")),
    ("phi[time=4]", "N[time=4]"),
    ("phi[time=3]", "N[time=4]"),
    ("phi[time=3]", "phi[time=4]"),
    ("f[time=4]", "N[time=4]"),
    ("B[time=3]", "B[time=4]"),
]


def scenario(n_studies, corrected, **population):
    errors, reported = jolly_seber_errors(np.random.default_rng(0), n_studies, corrected, **population)
    seen = errors.cov()
    rows = [(a, b, reported.loc[a, b], seen.loc[a, b], reported.loc[a, b] / seen.loc[a, b]) for a, b in PAIRS]
    print(f"\n{population}, bias_correction={corrected}")
    print(pd.DataFrame(rows, columns=["", "", "reported", "seen", "ratio"]).to_string(index=False, float_format="%.4g"))
    ratios = np.sqrt(np.diag(reported) / np.diag(seen))
    scale = np.sqrt(np.diag(reported))
    gaps = (reported / np.outer(scale, scale) - errors.corr()).abs().to_numpy()
    print(f"All {len(seen)} estimates: reported over seen sd from {ratios.min():.3f} to {ratios.max():.3f};")
    print(f"the greatest gap between a reported and a seen correlation is {gaps.max():.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=5000)
    n_studies = parser.parse_args().studies
    print(f"ddml {ddml.__version__}: 7 occasions, phi 0.7, p 0.5, {n_studies} studies each")
    scenario(n_studies, True, initial=1000)
    scenario(n_studies, False, initial=1000)
    scenario(n_studies, True, initial=1000, loss=0.1)
    scenario(n_studies, True, initial=200)
