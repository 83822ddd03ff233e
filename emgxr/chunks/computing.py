"""Running a graph, on threads or on whichever cluster is current, with progress."""

import itertools
import operator
import sys
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, TypeVar

import dask
import xarray as xr
from dask import threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.core import flatten
from dask.optimization import cull
from dask.task_spec import DataNode, Task

from emgxr import progress
from emgxr.errors import EmgError, check_count, held_warnings, on_worker, require, warn

Run = Callable[..., Sequence[Any]]  # Takes lazy objects, and gives their values.
T = TypeVar("T")
R = TypeVar("R")
_FIRST_TRY = 5  # Seconds.
_FILES_IN_A_TASK = 64
_TASKS_FOLLOWED = 200
_XARRAY = (xr.Dataset, xr.DataArray, xr.Variable)


def compute(description: str, *lazy: Any) -> tuple[Any, ...]:
    """Like ``dask.compute``, under a progress bar."""
    # Dask gets only bare arrays. It can lose tasks that an xarray object shares with another, and
    # it would build a long time axis to name the object.
    variables: list[xr.Variable] = []
    others: list[Any] = []

    def set_aside(one: Any) -> Any:
        if not isinstance(one, _XARRAY):
            others.append(one)
            return one
        one = one.copy(deep=False)
        variables.extend(v for v in _variables(one) if v.chunks is not None)
        return one

    copies = _each_within(lazy, set_aside)
    values = iter(_with_bar(description, (*(v.data for v in variables), *others)))
    for variable in variables:
        variable.data = next(values)
    return _each_within(copies, lambda one: one if isinstance(one, _XARRAY) else next(values))


def _each_within(obj: Any, change: Callable[[Any], Any]) -> Any:
    if type(obj) is dict:
        return {key: _each_within(value, change) for key, value in obj.items()}
    if isinstance(obj, list | tuple):
        return getattr(obj, "_make", type(obj))(_each_within(one, change) for one in obj)
    return change(obj)


def _variables(obj: Any) -> list[xr.Variable]:
    if isinstance(obj, xr.Dataset):
        return list(obj.variables.values())
    if isinstance(obj, xr.DataArray):
        return [obj.variable, *obj.coords.variables.values()]
    return [obj] if isinstance(obj, xr.Variable) else []


def _with_bar(description: str, lazy: tuple[Any, ...]) -> tuple[Any, ...]:
    with progress.bar(description) as update:
        if update is None:
            return dask.compute(*lazy, scheduler=_scheduler())
        if client := _client():
            return dask.compute(*lazy, scheduler=partial(_on_cluster, client, update))
        done, total = itertools.count(1), [0]

        def started(graph: Any) -> None:
            total[0] = sum(not isinstance(task, DataNode) for task in graph.values())

        with Callback(start=started, posttask=lambda *_: update(next(done), total[0])):
            return dask.compute(*lazy, scheduler=_scheduler())


def _on_cluster(client: Any, update: progress.Update, work: Any, keys: Any, **options: Any) -> Any:
    """A scheduler's `get`, which follows the work by a sample of its tasks."""
    from distributed import as_completed

    graph, _ = cull(dict(work.__dask_graph__()), keys)
    tasks = [key for key, task in graph.items() if isinstance(task, Task)]
    sample = list(set(tasks[:: len(tasks) // _TASKS_FOLLOWED + 1]) - set(flatten(keys)))
    results, followed = client.get(graph, [keys, sample], sync=False, **options)
    try:
        for done, future in enumerate(as_completed(followed), 1):
            failed = future.status != "finished"
            future.release()  # Its value may be a chunk, which the cluster would keep for us.
            update(done, len(sample) + 1)
            if failed:
                break
        values = client.gather(results)
    finally:
        for future in (*followed, *flatten(results)):
            future.release()
    update(len(sample) + 1, len(sample) + 1)
    return values


def map_files(
    function: Callable[[T], R], files: Sequence[T], description: str, *, threads: int = 1
) -> list[R]:
    """``function(file)`` for each file: on the current cluster's workers, or else on `threads`.

    Warnings are given here, in the order of the files, and the first error is raised as it was.
    For a cluster, the function, the files and the results must pickle.
    """
    client = None if on_worker() else _client()
    results = []
    outcomes = _outcomes(client, partial(_attempt, function), files, threads)
    with closing(outcomes), progress.bar(description) as update:
        for result, messages, error in outcomes:
            for message in messages:
                warn(message)
            if error:
                raise error
            results.append(result)
            if update:
                update(len(results), len(files))
    return results


def _outcomes(
    client: Any, attempt: Callable[[T], R], files: Sequence[T], threads: int
) -> Generator[R, None, None]:
    """The attempts in order. Closing this cancels those that have not begun."""
    if client:
        cores = max(sum(client.nthreads().values()), 1)
        size = min(max(len(files) // (4 * cores), 1), _FILES_IN_A_TASK)
        groups = [files[k : k + size] for k in range(0, len(files), size)]
        # Inside a partial, files are not searched for the keys of other tasks.
        jobs = [partial(_each, attempt, group) for group in groups]
        futures = client.map(operator.call, jobs, key=f"open-{uuid.uuid4().hex}", pure=False)
        try:
            for future in futures:
                yield from future.result()
        finally:
            client.cancel(futures)
    elif threads > 1 and len(files) > 1:
        pool = ThreadPoolExecutor(threads)
        try:
            yield from pool.map(attempt, files)
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield from map(attempt, files)


def _each(attempt: Callable[[T], R], files: Sequence[T]) -> list[R]:
    return [attempt(file) for file in files]


def _attempt(function: Callable[[T], Any], file: T) -> tuple[Any, list[str], EmgError | None]:
    """The result, the warnings and the error. A worker would log one that was raised as a crash."""
    with held_warnings() as messages:
        try:
            return function(file), messages, None
        except EmgError as error:
            return None, messages, error


def _scheduler() -> Any:
    """The current `get`. Dask would import all of distributed to find that there is no client."""
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        return threaded.get
    return get_scheduler() or threaded.get


def _client() -> Any:
    owner = getattr(_scheduler(), "__self__", None)
    distributed = sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


@contextmanager
def cluster(address: str | None, workers: int | None) -> Iterator[None]:
    """Work on the scheduler at `address`, or on local worker processes, or else on threads."""
    if address is None and workers is None:
        # With these two settled, nothing has a reason to import distributed, which is slow.
        settled = {"scheduler": _scheduler(), "array.rechunk.method": "tasks"}
        with dask.config.set({} if "distributed" in sys.modules else settled):
            yield
        return
    if address is not None and workers is not None:
        raise EmgError("scheduler= joins a cluster and workers= starts one. Give only one of them.")
    distributed = require("distributed", "cluster", "A cluster")
    if address is None:
        count = check_count("workers", workers, most=1024)
        local = distributed.LocalCluster(
            n_workers=count,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            silence_logs="CRITICAL",
        )
        with local, distributed.Client(local):
            yield
        return
    try:
        # A short first try. The client that works keeps Dask's patience with a busy scheduler.
        distributed.Client(address, timeout=_FIRST_TRY, set_as_default=False).close()
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise EmgError(
            f"No Dask scheduler answers at {address} ({error}). Check the address and port, and "
            "that the scheduler has started."
        ) from None
    with client:
        yield
