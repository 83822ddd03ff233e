"""Reading a lazy array a stretch at a time, from within one long job.

A job that learns from one stretch and then walks through the others cannot be written as a graph
without Dask loading the later stretches while it waits.
"""

import os

import dask
import numpy as np
import xarray as xr

from emgxr.errors import EmgError, on_worker


def threads() -> int:
    """How many jobs run at once on this machine, by Dask's settings."""
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(dask.config.get("num_workers", None) or cores or 1)


def portable(variable: xr.Variable) -> xr.Variable:
    """A selection without the tasks of the rest of its study, so that it is small to send."""
    if variable.chunks is None:
        return variable
    return variable.copy(data=dask.optimize(variable.data)[0])


def fetch(variable: xr.Variable) -> np.ndarray:
    """The values, computed on this thread and kept from progress bars."""
    if variable.chunks is None:
        return variable.values
    try:
        return np.asarray(variable.data.compute(scheduler="synchronous", callbacks=()))
    except EmgError:
        raise
    except ValueError:  # It was persisted on a cluster, and only that can supply it.
        if not on_worker():
            return variable.values
    from distributed import worker_client

    with worker_client() as client:  # This frees the job's thread for the tasks that it awaits.
        return np.asarray(client.compute(variable.data).result())
