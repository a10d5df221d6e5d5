"""Pradel's growth rates when 30% of captures are lost. Run: python -m benchmarks.losses_study"""

import argparse

import numpy as np
import pandas as pd

import ddml
from tests.populations import scheduled_study, steady_study

PHI, F, P, LOSS = 0.7, 0.5, 0.5, 0.3
TRUTH = {"phi": PHI, "p": P, "lam": PHI + F, "lam_realized": (PHI + F) * (1 - P * LOSS)}


def one_study(rng, population, formula):
    data = population(rng, n_occasions=8, initial=1000, phi=PHI, f=F, p=P, loss=LOSS).histories()
    fit = ddml.Pradel(data, phi=formula, p=formula, lam=formula).fit()
    tables = {name: fit.estimates(name) for name in TRUTH}
    rows = [table.iloc[min(3, len(table) - 1)].rename(name) for name, table in tables.items()]
    return pd.DataFrame(rows)[["estimate", "se", "lower", "upper"]].assign(truth=TRUTH)


def scenario(births, population, formula, n_studies):
    rng = np.random.default_rng(0)
    studies = pd.concat([one_study(rng, population, formula) for _ in range(n_studies)])
    studies["covered"] = (studies["lower"] <= studies["truth"]) & (studies["truth"] <= studies["upper"])
    by_name = studies.groupby(level=0, sort=False)
    table = by_name[["truth", "estimate", "se", "covered"]].mean().assign(sd=by_name["estimate"].std())
    print(f"\nRecruits follow the {births} size; all parameters {formula}; occasion 4; means of {n_studies} studies")
    print(table.assign(monte_carlo_se=table["sd"] / np.sqrt(n_studies)).round(4).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    for births, population in (("expected", scheduled_study), ("true", steady_study)):
        for formula in ("~1", "~time"):
            scenario(births, population, formula, parser.parse_args().studies)
