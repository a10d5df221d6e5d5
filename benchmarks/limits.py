"""Each limit must refuse within 2 s and 500 MB. Run: python -m benchmarks.limits

Each case has a process of its own. The time is that of the CPU during the call that is refused, and the memory is
the peak of the whole process, with its imports and data.
"""

import multiprocessing
import resource
import sys
import time
from functools import partial

import numpy as np
import pandas as pd

import ddml

SECONDS, MEGABYTES = 2.0, 500
N_ANIMALS, N_OCCASIONS = 200_000, 40
NUMBERS = [f"x{number}" for number in range(60)]
ALL_NUMBERS = f"({' + '.join(NUMBERS)})"
PLAN = {"n_occasions": 10, "n_marked": 100, "p": 0.5, "slope": 0.0}


def with_formula(formula):
    data = ddml.load_sample()
    covariates = {name: np.arange(data.n_occasions) for name in NUMBERS}
    return partial(ddml.CJS, data, phi=formula, time_covariates=covariates)


def with_labels(formula, model=ddml.CJS):
    rng, rows = np.random.default_rng(0), np.arange(N_ANIMALS)
    histories = ["1" + "".join(rng.choice(["0", "1"], N_OCCASIONS - 1)) for _ in range(1000)]
    columns = {
        "ring": rows.astype(str),
        "number": rows,
        "nest": (rows // 2).astype(str),
        "site": (rows % 900).astype(str),
    }
    data = ddml.Histories(pd.DataFrame({"ch": rng.choice(histories, N_ANIMALS)} | columns), groups=[])
    return partial(model, data, phi=formula)


def with_fit(model, name, *arguments, **options):
    return partial(getattr(model(ddml.load_sample()).fit(), name), *arguments, n_boot=10**9, **options)


CASES = {
    "60 variables, all crossed": partial(with_formula, " * ".join(NUMBERS)),
    "60 variables to the fourth power": partial(with_formula, ALL_NUMBERS + "^4"),
    "powers of powers": partial(with_formula, f"(({ALL_NUMBERS}^2)^2)^2"),
    "five sums joined by colons": partial(with_formula, ":".join([ALL_NUMBERS] * 5)),
    "100,000 variables": partial(with_formula, " + ".join(f"y{number}" for number in range(100_000))),
    "an id as a factor": partial(with_labels, "~ring"),
    "an id by time, in Pradel": partial(with_labels, "~ring * time", ddml.Pradel),
    "factor() of a numeric id": partial(with_labels, "~factor(number) + time"),
    "factor() of arithmetic on an id": partial(with_labels, "~factor(number + 1) + time"),
    "a random effect of 100,000 nests": partial(with_labels, "~time + (1|nest)"),
    "a random effect of 900 sites by time": partial(with_labels, "~(1|site:time)"),
    "900 sites by 39 times": partial(with_labels, "~site * time"),
    "10^9 resamples of an interval": partial(with_fit, ddml.CJS, "estimates", "phi", method="bootstrap"),
    "10^9 resamples of c-hat": partial(with_fit, ddml.CJS, "bootstrap_c_hat"),
    "10^9 resamples of a density test": partial(with_fit, ddml.DensityPradel, "density_test"),
    "10^9 resamples of a density interval": partial(with_fit, ddml.DensityPradel, "density_interval"),
    "10^9 resamples in a power study": lambda: partial(ddml.power, **PLAN, n_boot=10**9),
    "10^9 simulated studies": lambda: partial(ddml.power, **PLAN, n_sets=10**9),
    "10^9 combinations of plans": lambda: partial(
        ddml.power, **PLAN | dict.fromkeys(["p", "phi", "slope"], np.linspace(0.1, 0.9, 1000))
    ),
}


def measure(name):
    call, message = CASES[name](), None
    start = time.process_time()
    try:
        call()
    except ddml.ModelError as error:
        message = str(error)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return time.process_time() - start, peak, message


def main():
    n_missed = 0
    with multiprocessing.Pool(1, maxtasksperchild=1) as pool:
        for name in CASES:
            seconds, megabytes, message = pool.apply(measure, [name])
            is_met = message is not None and seconds < SECONDS and megabytes < MEGABYTES
            n_missed += not is_met
            reason = (message or "not refused").rpartition("': ")[2][:60]
            print(f"{name:38} {seconds:6.3f} s {megabytes:5.0f} MB  {'ok' if is_met else 'MISSED':6} {reason}")
    return bool(n_missed)


if __name__ == "__main__":
    sys.exit(main())
