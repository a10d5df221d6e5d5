"""One map for seeded tasks, which gives the same results on any number of cores or on a Dask cluster."""

import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import cache, partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from ddml.arrays import Seed
from ddml.errors import ModelError
from ddml.interrupts import interrupts_ignored

if TYPE_CHECKING:
    from distributed import Client

Jobs: TypeAlias = "int | Client | None"
Job: TypeAlias = Callable[[], Any]
Task = TypeVar("Task")
Result = TypeVar("Result")

_BATCHES_A_WORKER, _BATCHES_A_WAVE, _TURN = 16, 4, threading.RLock()


def task_seeds(seed: Seed, n_tasks: int) -> list[np.random.SeedSequence]:
    """A seed for each task. The first few do not depend on how many there are."""
    try:
        entropy = np.random.default_rng(seed).integers(2**63, size=2)
    except (TypeError, ValueError):
        raise ModelError(f"seed is {seed!r}. Give a whole number that is not negative.") from None
    return np.random.SeedSequence(entropy.tolist()).spawn(n_tasks)


def parallel_map(function: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: Jobs, title: str) -> list[Result]:
    """The results in the order of the tasks."""
    results = dict(as_finished(function, tasks, n_jobs, title))
    return [results[number] for number in range(len(tasks))]


def as_finished(
    function: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: Jobs, title: str, *, batch: int | None = None
) -> Iterator[tuple[int, Result]]:
    """Each task's number and result, in any order. A terminal shows a progress bar.

    With `n_jobs` of None, the number of workers is the one that joblib is configured with.
    """
    # Imported here, so that a script that never resamples does not pay for them.
    from joblib import effective_n_jobs
    from tqdm import tqdm

    is_cluster = hasattr(n_jobs, "submit") and hasattr(n_jobs, "nthreads")
    if not is_cluster and n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ModelError(f"n_jobs is {n_jobs!r}. Give a number of processes, -1 for every core, or a Dask client.")
    # The function carries a whole fit, so it is sent once for several tasks.
    n_workers = max(len(n_jobs.nthreads()), 1) if is_cluster else effective_n_jobs(n_jobs)  # type: ignore[union-attr]
    size = batch or (1 if n_workers == 1 and not is_cluster else max(len(tasks) // (_BATCHES_A_WORKER * n_workers), 1))
    numbered = list(enumerate(tasks))
    batches = [numbered[start : start + size] for start in range(0, len(tasks), size)]
    jobs = [partial(_run, function, batch) for batch in batches]
    if is_cluster:
        finished = _on_cluster(n_jobs, jobs)
    else:
        finished = (job() for job in jobs) if n_workers == 1 else _on_backend(jobs, n_workers)
    with closing(finished), tqdm(desc=title, total=len(tasks), disable=None, leave=False) as bar:
        for results in finished:
            bar.update(len(results))
            yield from results


def _on_backend(jobs: Sequence[Job], n_workers: int) -> Generator[Any, None, None]:
    """On whichever back end joblib is configured with."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    backend = get_active_backend()[0]
    if getattr(backend, "uses_threads", False):
        yield from _on_threads(jobs, n_workers)
    elif getattr(backend, "supports_return_generator", False):
        with interrupts_ignored():
            results = Parallel(n_workers, return_as="generator", batch_size=1)(map(delayed(_run_alone), jobs))
        try:
            # Through a second generator, so that only the lines below close the first.
            yield from (result for result in results)
        finally:
            # A caller that stops early, as on Ctrl-C, needs no advice from joblib on the tasks that were left.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                results.close()
    else:
        with ExitStack() as stack:
            with interrupts_ignored():
                parallel = stack.enter_context(Parallel(n_workers, batch_size=1))
            for wave in _waves(jobs, n_workers):
                yield from parallel(map(delayed(_run_alone), wave))


def _on_threads(jobs: Sequence[Job], n_workers: int) -> Generator[Any, None, None]:
    """The caller shares the tasks' filters of warnings, so it goes on only while none of them runs."""
    from joblib import Parallel, delayed

    is_over = threading.Event()

    def unless_over(job: Job) -> Any:
        with _TURN:
            return None if is_over.is_set() else job()

    try:
        # Some libraries take a limit only from the thread that set the last one.
        with _thread_pools().limit(limits=1), Parallel(n_workers, batch_size=1) as parallel:
            for wave in _waves(jobs, n_workers):
                yield from parallel(map(delayed(unless_over), wave))
    finally:
        is_over.set()
        # Wait for a task that an error or Ctrl-C has left running.
        with _TURN:
            pass


def _waves(jobs: Sequence[Job], n_workers: int) -> Iterator[Sequence[Job]]:
    """A few at a time, so that progress shows and a journal keeps up."""
    size = _BATCHES_A_WAVE * n_workers
    return (jobs[start : start + size] for start in range(0, len(jobs), size))


def _on_cluster(client: Any, jobs: Sequence[Job]) -> Generator[Any, None, None]:
    """Nothing is scattered, so the scheduler can give the tasks of a worker that dies to another."""
    from distributed import as_completed

    futures = [client.submit(_run_alone, job, pure=False) for job in jobs]
    try:
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
    finally:
        client.cancel(futures)


def _run_alone(job: Job) -> Any:
    """Filters of warnings and limits on threads belong to the process, so a worker's threads take turns."""
    with _TURN:
        return job()


def _run(function: Callable[[Task], Result], batch: list[tuple[int, Task]]) -> list[tuple[int, Result]]:
    """One BLAS thread keeps workers from crowding each other, and sums in the same order everywhere."""
    with _thread_pools().limit(limits=1):
        return [(number, function(task)) for number, task in batch]


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
