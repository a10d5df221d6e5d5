import gc
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import ddml
from ddml.results.jolly_seber import closed_form_of
from ddml.results.results import fit_of
from tests.populations import steady_study

SHARED = Path(__file__).resolve().parents[2] / "shared"
NO_SHARED = "other people's data and reference values are not shipped; they belong in ../shared"


def pytest_configure(config):
    # The tests run side by side, and threads of BLAS would crowd each other. So would those of new processes.
    threadpool_limits(1)
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Each worker then takes a run of whole files, which share their fits, and helps the others once it has finished.
    # In addopts, this would stop a pytest that has no xdist.
    if config.getoption("dist", "no") == "load" and not any(
        "--dist" in str(word) for word in config.invocation_params.args
    ):
        config.option.dist = "worksteal"


def pytest_collection_finish():
    # The modules and the tests live to the end, so the garbage collector need not walk through them again and again.
    gc.freeze()


def shared_cases(path, select, name):
    """Parameters from a JSON file of references, or one skipped case without it."""
    if not (SHARED / path).exists():
        return [pytest.param(None, marks=pytest.mark.skip(reason=NO_SHARED))]
    return [pytest.param(case, id=name(case)) for case in select(json.loads((SHARED / path).read_text()))]


def read_shrikes(folder):
    marrays = {age: ddml.read_marray(folder / f"marray_{age}.csv") for age in ("juveniles", "adults")}
    return ddml.PopulationData(annual=pd.read_csv(folder / "annual.csv"), **marrays)


def estimated(fit):
    """The names of all that a fit estimates."""
    return (fit_of(fit) if hasattr(fit, "llf") else closed_form_of(fit)).names


def histories(counts, **options):
    return ddml.Histories(pd.DataFrame({"ch": list(counts), "freq": list(counts.values())}), **options)


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip(NO_SHARED)
    return SHARED


@pytest.fixture(scope="session")
def dipper(shared):
    return ddml.read(shared / "data" / "dipper.csv")


@pytest.fixture(scope="session")
def large():
    """Six occasions and no groups, with so many animals that every estimate is well inside its range."""
    return steady_study(np.random.default_rng(0), n_occasions=6, initial=3000).histories()


@pytest.fixture(scope="session")
def birds():
    """Six occasions from 2001, with a group and a covariate that have no effect."""
    rng = np.random.default_rng(0)
    frame = steady_study(rng, n_occasions=6, initial=600).histories().to_frame()
    frame = frame.assign(sex=rng.choice(["F", "M"], len(frame)), mass=rng.normal(20, 2, len(frame)).round())
    return ddml.Histories(frame, begin_time=2001)


@pytest.fixture(scope="session")
def few():
    """So few animals that survival is estimated as 1."""
    return histories({"111": 5, "110": 2, "101": 6, "100": 3, "011": 6, "010": 3})
