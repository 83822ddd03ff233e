"""Resuming gives what a fresh run gives, whatever the kind of result."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import emgxr
from emgxr import schema
from emgxr.storage import resume
from emgxr.storage.outputs import Place
from emgxr.storage.save_load import save_beside
from tests.signals import noise


def study_of(x, read):
    """Participants × trials, which notes the first sample of each recording that is read."""
    ds = xr.Dataset({"signal": (("participant", "trial", "channel", "time"), x)})
    sources = np.array([["a/1", "a/2"], ["b/1", "b/2"]], object)
    ds = ds.assign_coords(
        participant=["a", "b"],
        trial=["1", "2"],
        channel=["x"],
        time=np.arange(x.shape[-1]) / 100,
        source=(("participant", "trial"), sources),
    ).chunk(participant=1, trial=1)
    noted = ds.signal.data.map_blocks(lambda b: (read.append(b.flat[0]), b)[1], meta=x[:0])
    versions = dict(zip(sources.flat, map(str, x.sum((2, 3)).flat), strict=True))
    return ds.assign(signal=ds.signal.copy(data=noted)), versions


def mixed(ds):
    """Variables of other dims and types, and a coord that is computed too."""
    peak = ds.signal.max("time")
    words = xr.where(peak > 2, "high", "low").astype(object)
    found = xr.Dataset(
        {"first": ds.signal[..., :3].T, "count": ds.signal.count(["time", "channel"])}
    )
    return found.assign(peak=peak).assign_coords(level=words)


RESULTS = {
    "mixed": (mixed, 1),
    "selected": (lambda ds: ds.signal.max("time").sel(participant=["b"]), 1),
    "mean of trials": (lambda ds: ds.signal.mean(["trial", "time"]), 2),
    "mean of all": (lambda ds: ds.signal.mean(["participant", "trial", "time"]), 4),
    "pooled": (
        lambda ds: schema.with_step(
            (peak := ds.signal.max("time")) - peak.mean("trial"), "x", {"per": ["participant"]}
        ),
        2,
    ),
}


@pytest.mark.parametrize("output", ["out.nc", "out.csv"])
@pytest.mark.parametrize(("make", "again"), RESULTS.values(), ids=RESULTS)
def test_only_what_depends_on_a_changed_recording_is_done_again(make, again, output, tmp_path):
    x, place = noise(2, 2, 1, 50), Place.of(tmp_path / output)
    for change in (0, 5):
        x[1, 1] += change
        study, versions = study_of(x.copy(), read := [])
        marks = resume.fingerprints(study, make(study), versions)
        result, reused = resume.resumable(make(study), marks, place, True)
        found = save_beside(result, place, True, result)
        if output == "out.nc":
            resume.Journal.beside(place).remove()
    assert len(read) == again and not reused[1, 1]
    xr.testing.assert_equal(found, make(study).compute())


@pytest.mark.parametrize("output", ["out.zarr", "out.csv"])
def test_results_of_unlike_shapes_are_kept_one_by_one_and_joined(output, tmp_path):
    x, place, done = np.ones((2, 2, 1, 5)), Place.of(tmp_path / output), []
    x[..., 0, 0] = [[0, 1], [2, 9]]

    def work(one):
        count = int(one.signal.values.flat[0])
        if count == 9:
            raise KeyboardInterrupt
        done.append(count)
        dims, shape = ("participant", "trial", "motor_unit"), (1, 1, count)
        found = {"rate": np.full(shape, float(count)), "reason": np.full(shape, "ok", object)}
        return xr.Dataset({n: (dims, v) for n, v in found.items()}, {"motor_unit": range(count)})

    def run():
        study, versions = study_of(x.copy(), [])
        marks = resume.fingerprints(study, [{"name": "decompose"}], defaultdict(str, versions))
        result, reused = resume.each_recording(study, work, marks, place, True, threads=1)
        save_beside(result, place, True, None)
        if output == "out.zarr":
            resume.Journal.beside(place).remove()
        return result, reused

    with pytest.raises(KeyboardInterrupt):
        run()
    x[1, 1, 0, 0] = 3
    first, _ = run()
    second, reused = run()
    assert done == [0, 1, 2, 3] and reused.all()
    xr.testing.assert_equal(first, second)
    np.testing.assert_array_equal(second.rate[1], [[2, 2, np.nan], [3, 3, 3]])
    assert second.reason.values[0].tolist() == [["", "", ""], ["ok", "", ""]]
    assert second.source[1, 0] == "b/1"


@pytest.mark.parametrize("output", ["out.nc", "out.csv"])
def test_a_result_that_was_computed_in_one_piece_may_be_replaced(output, tmp_path):
    (study, versions), place = study_of(noise(2, 2, 1, 5), []), Place.of(tmp_path / output)
    table = pd.DataFrame({"onset": [1.0]})
    marks = resume.fingerprints(study, table, versions)
    result, reused = resume.resumable(table, marks, place, True)
    save_beside(result, place, False, None)
    assert resume.made_by_run(place) and not reused.any()
    assert "emgxr_run" not in emgxr.load(place.url).attrs | table.attrs
