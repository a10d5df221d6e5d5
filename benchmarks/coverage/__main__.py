"""The coverage of intervals and the level of tests, for every model. Run: python -m benchmarks.coverage [FAMILY ...]

Each module here is a family, with its STUDIES. Their simulators follow single animals, and use none of ddml's code.
The output is the rows of the table in docs/validation.md.
"""

import argparse
import importlib
import pkgutil
import sys
import time
import warnings
import zlib
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import ddml
from benchmarks.coverage.judging import Covers

LOWEST_COVERAGE, HIGHEST_COVERAGE, HIGHEST_LEVEL = 0.91, 0.98, 0.075


def families():
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.name[0] != "_"]
    modules = {name: importlib.import_module(f"benchmarks.coverage.{name}") for name in names}
    return {name: module.STUDIES for name, module in modules.items() if hasattr(module, "STUDIES")}


def replicate(run, seed):
    """A fit that is refused or does not converge is a failure."""
    warnings.simplefilter("ignore", ddml.DdmlWarning)
    warnings.simplefilter("error", ddml.ConvergenceWarning)
    try:
        return run(np.random.default_rng(seed))
    except (ddml.ModelError, ddml.ConvergenceWarning):
        return None


def share(label, outcomes, details):
    """One entry of a row, in bold if it is outside its bounds."""
    totals = np.sum(outcomes, axis=0, dtype=float)
    if isinstance(outcomes[0], Covers):
        found = totals[0] / max(totals[1], 1)
        is_sound = LOWEST_COVERAGE <= found <= HIGHEST_COVERAGE
        text = f"{found:.0%}" if is_sound else f"{found:.1%}"
        more = f"{found:.3f}, error {totals[2] / max(totals[1], 1):+.3g}"
    else:
        found = totals[0] / len(outcomes)
        text, is_sound = (
            "rejects " * ("power" not in label) + f"{found:.1%}",
            found <= HIGHEST_LEVEL or "power" in label,
        )
        more = f"{totals[2]:.0f} of {totals[1]:.0f} resamples failed"
    return f"{label.replace('`', '')} {text if is_sound else f'**{text}**'}" + f" ({more})" * details


def replicates(study, options):
    key = zlib.crc32(f"{study.model} {study.scenario}".encode())
    numbers = range(options.first, options.first + (options.sets or study.n_sets))
    return Parallel(options.jobs)(delayed(replicate)(study.run, [key, number]) for number in numbers)


def row(study, runs, details):
    done = [run for run in runs if run is not None]
    labels = dict.fromkeys(label for run in done for label in run)
    shares = [share(label, [run[label] for run in done if label in run], details) for label in labels]
    model = study.model.strip("`")
    return f"| `{model}` | {study.scenario} | {', '.join(shares)} | {len(runs) - len(done)} of {len(runs)} |"


if __name__ == "__main__":
    known, parser = families(), argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--match", default="", help="only the studies whose model and scenario hold this text")
    parser.add_argument("--sets", type=int, help="data sets for each study, in place of its own number")
    parser.add_argument("--first", type=int, default=0, help="the first data set; try changes on others than 0 to 999")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--details", action="store_true", help="also show mean errors and failed resamples")
    options = parser.parse_args()
    for study in (study for name in options.families or known for study in known[name]):
        if options.match in f"{study.model} {study.scenario}":
            start = time.perf_counter()
            print(row(study, replicates(study, options), options.details), flush=True)
            print(f"{time.perf_counter() - start:.0f} s", file=sys.stderr)
