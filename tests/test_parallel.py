"""One core, two cores and a cluster give the same numbers, and a power study resumes."""

import os
import subprocess
import sys
import time
import warnings
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ddml
from ddml.density.planning.studies import Plan, planned_study
from ddml.inference.parallel import parallel_map

PLAN = {"n_occasions": 10, "n_marked": 100, "p": 0.8, "n_boot": 19}


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed", reason="Dask is an extra")
    options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as opened:
        yield opened


def most_threads(_):
    return max(pool["num_threads"] for pool in threadpool_info())


def draw_or_die(flag, seed):
    """The first worker to reach the sixth task dies at once."""
    if seed == 5 and not flag.exists():
        flag.touch()
        os._exit(1)
    return np.random.default_rng(seed).random()


@pytest.mark.slow
def test_every_backend_gives_the_same_numbers(client, birds):
    fit = ddml.DensityPradel(planned_study(Plan(10, 100, 0.8, -0.5, 0.5, 1.2, 0.1), np.random.default_rng(0))).fit()
    found = [
        (
            fit.density_test(n_boot=19, seed=1, n_jobs=jobs).simulated.tolist(),
            ddml.fit_set(ddml.CJS, birds, phi=["~1", "~time"], p=["~1", "~sex"], n_jobs=jobs).table.to_dict(),
            parallel_map(most_threads, range(2), jobs, ""),
        )
        for jobs in (1, 2, client)
    ]
    assert found[0] == found[1] == found[2]
    assert found[0][2] == [1, 1]


def test_a_task_has_one_thread_whatever_the_caller_has():
    with threadpool_limits(2):
        assert parallel_map(most_threads, range(2), 1, "") == [1, 1]


@pytest.mark.slow
def test_a_worker_that_dies_loses_nothing(client, tmp_path):
    found = parallel_map(partial(draw_or_die, tmp_path / "died"), range(40), client, "")
    assert (tmp_path / "died").exists()
    assert found == [np.random.default_rng(seed).random() for seed in range(40)]


def test_importing_loads_nothing_heavy():
    check = "import ddml, sys; print(sorted({'matplotlib', 'dask', 'distributed', 'openpyxl'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_a_planned_study_has_the_planned_rates():
    data = planned_study(Plan(6, 5000, 0.6, 0, 0.7, 1.1, 0), np.random.default_rng(0))
    fit = ddml.Pradel(data).fit()
    assert [fit.estimates(name)["estimate"][0] for name in ("phi", "p", "lam")] == pytest.approx(
        [0.7, 0.6, 1.1], abs=0.02
    )
    assert data.counts()["n"].iloc[0] == pytest.approx(5000, rel=0.03)


@pytest.mark.slow
def test_power_rises_with_the_slope():
    found = ddml.power(**(PLAN | {"n_marked": 300}), slope=[0, -0.3], growth=1.3, sd=0.02, n_sets=4, seed=1)
    assert found.table["power"].iloc[0] < 0.5 < found.table["power"].iloc[1]
    assert found.plot().get_xlabel().startswith("Slope")


def test_an_interrupted_study_resumes(tmp_path, monkeypatch):
    file, options = tmp_path / "power.jsonl", PLAN | {"slope": -0.2}
    whole = ddml.power(**options, n_sets=3, seed=1, file=file)
    complete = file.read_bytes()
    file.write_bytes(complete[:-20])
    fits = []
    monkeypatch.setattr(
        "ddml.density.planning.power.DensityPradel", lambda data: fits.append(1) or ddml.DensityPradel(data)
    )
    pd.testing.assert_frame_equal(ddml.power(**options, n_sets=3, file=file).replicates, whole.replicates)
    assert (len(fits), file.read_bytes()) == (1, complete)
    with pytest.raises(ddml.DataError, match="another seed"):
        ddml.power(**options, seed=2, file=file)
    file.write_text("my notes\n")
    with pytest.raises(ddml.DataError, match="no power study"):
        ddml.power(**options, file=file)
    assert file.read_text() == "my notes\n"


def test_a_file_of_the_first_format_opens(tmp_path):
    file = tmp_path / "power.jsonl"
    file.write_text(
        '{"format": "ddml power", "version": 1, "settings": {"n_boot": 19, "alpha": 0.05, "entropy": [1]}}\n'
        '{"plan": {"n_occasions": 10, "n_marked": 100, "p": 0.8, "slope": 0.0, "phi": 0.5, "growth": 1.0, "sd": 0.1}, '
        '"set": 0, "rejects": true}\n'
    )
    assert ddml.power(**PLAN, slope=0, n_sets=1, file=file).table["power"].item() == 1


@pytest.mark.parametrize("change", [{"p": 1.2}, {"n_occasions": 4}, {"slope": []}, {"alpha": 0.01}, {"n_jobs": "all"}])
def test_a_bad_plan_is_refused(change):
    with pytest.raises(ddml.ModelError, match=next(iter(change))):
        ddml.power(**(PLAN | {"slope": 0} | change))


def process(_):
    return os.getpid()


def quiet_threads(_):
    with warnings.catch_warnings(action="ignore"):
        time.sleep(0.002)
        return most_threads(_)


@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "loky", "sequential"])
def test_workers_follow_joblibs_configuration(birds, backend):
    formulas = {"phi": ["~1", "~time + Time"], "p": ["~1", "~sex"]}
    with pytest.warns(ddml.DesignWarning, match="Dropped phi.Time"):
        expected = ddml.fit_set(ddml.CJS, birds, **formulas).table
    with joblib.parallel_config(backend, n_jobs=2):
        with pytest.warns(ddml.DesignWarning, match="Dropped phi.Time"):
            pd.testing.assert_frame_equal(ddml.fit_set(ddml.CJS, birds, **formulas, n_jobs=2).table, expected)
        is_here = os.getpid() in parallel_map(process, range(20), None, "")
    assert is_here == (backend in ("threading", "sequential"))


def test_threads_leave_the_callers_filters_and_limits_as_they_were():
    filters = list(warnings.filters)
    with threadpool_limits(2), joblib.parallel_config("threading"):
        before = most_threads(None)
        assert parallel_map(quiet_threads, range(40), 4, "") == [1] * 40
        assert (warnings.filters, most_threads(None)) == (filters, before)


@pytest.mark.slow
def test_joblibs_dask_backend_serves_too(client):
    with joblib.parallel_config("dask"):
        assert parallel_map(quiet_threads, range(8), -1, "") == [1] * 8
