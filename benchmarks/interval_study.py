"""The coverage of density_interval in the 36 scenarios. Run: python -m benchmarks.interval_study FILE

An interval takes about 20 seconds, so each is added to FILE as it ends, and a second run goes on from there.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ddml
from benchmarks.density_study import KEYS, SCENARIOS, fitted

ENDS = ["uncorrected", "estimate", "lower", "upper"]


def replicate_row(scenario, replicate):
    fit = fitted(scenario, replicate)
    try:
        interval = fit and fit.density_interval(n_boot=39, seed=replicate)
    except ddml.ModelError:
        interval = None
    return [scenario, replicate, *SCENARIOS[scenario], *(getattr(interval, end, np.nan) for end in ENDS)]


def summarise(rows):
    found = rows.dropna(subset="lower")
    return {
        "data sets": len(rows),
        "refused": len(rows) - len(found),
        "covers": ((found["lower"] <= found["slope"]) & (found["slope"] <= found["upper"])).mean(),
        "finite": np.isfinite(found["upper"] - found["lower"]).mean(),
        "median bias before": (found["uncorrected"] - found["slope"]).median(),
        "median bias after": (found["estimate"] - found["slope"]).median(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--sets", type=int, default=10, help="data sets in each scenario")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    if not options.file.exists():
        options.file.write_text(",".join(["scenario", "replicate", *KEYS, *ENDS]) + "\n")
    done = set(pd.read_csv(options.file).set_index(["scenario", "replicate"]).index)
    tasks = [(scenario, replicate) for replicate in range(options.sets) for scenario in range(len(SCENARIOS))]
    work = (delayed(replicate_row)(*task) for task in tasks if task not in done)
    for row in Parallel(n_jobs=options.jobs, return_as="generator")(work):
        with options.file.open("a") as file:
            print(*row, sep=",", file=file)
    results = pd.read_csv(options.file).query(f"replicate < {options.sets}")
    parts = {f"{count} occasions": rows for count, rows in results.groupby("occasions")} | {"all": results}
    print(pd.DataFrame({name: summarise(rows) for name, rows in parts.items()}).T.round(3).to_string())
