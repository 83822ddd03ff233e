"""Reading, steps and reductions share tasks, and the numbers do not show it."""

import warnings
from collections import Counter
from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter1d

import emgxr
from emgxr import EmgWarning, timeaxis
from emgxr.chunks import lineage, stretches
from emgxr.chunks.blocks import Margin
from emgxr.chunks.computing import compute
from emgxr.chunks.plans import map_time
from emgxr.chunks.source import from_reads
from tests.signals import noise

RATE = 1000


def counted_study(x, lengths=None, chunk=None, faulty=None):
    """A study of recordings × channels × time, and the (recording, start, stop) of each read."""
    reads, lengths = [], np.array(lengths or [x.shape[2]] * len(x))

    def read(k, start, stop):
        reads.append((k, start, stop))
        values = x[k, :, start:stop]
        return values if faulty is None else (values, "bad" * ((k, start) in faulty))

    signal, *error = from_reads(
        *("test", id(reads), lambda index, a, b: partial(read, *index, a, b), lengths, x.shape[1]),
        chunk=chunk,
        faults=None if faulty is None else np.full(len(x), "", object),
    )
    coords = {"duration": ("participant", lengths / RATE)}
    coords |= {"error": ("participant", error[0])} if error else {}
    ds = xr.Dataset({"signal": (("participant", "channel", "time"), signal)}, coords)
    return ds.assign_coords(timeaxis.time_coords(int(lengths.max()), RATE)), reads


def separate_steps(ds):
    filtered = emgxr.bandpass(emgxr.notch(ds, 50), 20, 450)
    return emgxr.smooth(emgxr.fill_gaps(emgxr.rectify(filtered)))


def tasks_in(*lazy):
    return len(dask.optimize(*lazy)[0].__dask_graph__())


def samples_read(reads):
    return sum(stop - start for _, start, stop in reads)


@pytest.mark.parametrize("steps", [partial(emgxr.clean, mains=50), separate_steps])
@pytest.mark.parametrize(("channels", "seconds"), [(64, 600), (64, 7200), (4, 86400)])
def test_a_long_recording_takes_few_tasks_and_enough_for_every_core(steps, channels, seconds):
    ds, _ = counted_study(np.broadcast_to(0.0, (1, channels, seconds * RATE)))
    count = tasks_in(emgxr.extract_features(steps(ds)))
    assert count <= 0.2e-6 * ds.signal.size
    assert count >= min(ds.signal.size // 2**24, 24)


def test_small_recordings_share_tasks_and_keep_their_own_values():
    lengths = [0 if k % 17 == 3 else 40 + k % 11 for k in range(300)]
    x = noise(300 * 2 * 50).reshape(300, 2, 50)
    ds, reads = counted_study(x, lengths)
    cube = emgxr.extract_features(emgxr.rectify(ds), "mean")
    assert tasks_in(cube) < 50
    expected = [abs(x[k, :, :n]).mean(1) if n else [np.nan] * 2 for k, n in enumerate(lengths)]
    np.testing.assert_allclose(cube[..., 0], expected)
    assert len(reads) == len(set(reads)) == np.count_nonzero(lengths)
    with stretches.recordings_apart():
        alone = emgxr.extract_features(ds, "mean").isel(participant=8)
    reads.clear()
    alone.compute()
    assert reads == [(8, 0, 48)]


def test_groups_fill_a_grid_of_participants_and_trials():
    x = noise(90 * 3 * 2 * 20).reshape(90, 3, 2, 20)
    signal = xr.DataArray(x, dims=("participant", "trial", "channel", "time"))
    ds = signal.to_dataset(name="signal").assign_coords(time=np.arange(20) / RATE)
    cube = emgxr.extract_features(ds.chunk(participant=1, trial=1, channel=1), "max")
    assert cube.data.npartitions < 60
    np.testing.assert_array_equal(cube[..., 0], x.max(-1))


@pytest.mark.parametrize("run", [dask.compute, partial(compute, "")])
def test_the_cube_the_quality_and_the_faults_come_from_one_read(run):
    """This rests on Dask's `Layer.cull`, by which one layer replaces the tasks of others."""
    ds, reads = counted_study(noise(2 * 20_000).reshape(2, 1, -1), faulty={(1, 0)})
    cleaned = emgxr.clean(ds, mains=50)
    cube, quality = run(emgxr.extract_features(cleaned), emgxr.check_quality(cleaned, raw=ds))
    assert sorted(reads) == [(0, 0, 20_000), (1, 0, 20_000)]
    assert cube.error.values.tolist() == ["", "bad"] and quality.verdict[1, 0] == "unreadable"
    reads.clear()
    assert run(cleaned)[0].error.values.tolist() == ["", "bad"] and len(reads) == 2


@pytest.mark.parametrize("chunk", [None, 3000])
def test_results_that_need_chunks_share_reads_and_steps_with_reductions(chunk):
    ds, reads = counted_study(noise(40_000).reshape(2, 1, -1), chunk=chunk, faulty={(1, 0)})
    widths, cleaned = [], ds.copy()
    (cleaned["signal"],) = map_time("x", partial(doubled, widths), ds, ["signal"])
    lazy = [
        emgxr.extract_features(cleaned, "rms", window=1),
        emgxr.extract_features(cleaned, "rms"),
    ]
    together = dask.compute(*lazy)
    assert samples_read(reads) == 40_000 <= sum(widths) < 40_100
    for found, one in zip(together, lazy, strict=True):
        xr.testing.assert_identical(found, one.compute())
    reads.clear()
    dask.compute(ds.signal.max(), emgxr.psd(ds))
    assert samples_read(reads) == 40_000


def test_only_the_near_part_of_a_neighbouring_chunk_is_read(monkeypatch):
    monkeypatch.setattr(lineage, "_EDGE", 500)
    x = noise(80_000).reshape(1, 1, -1)
    ds, reads = counted_study(x, chunk=5000, faulty={(0, 45_000)})
    cube = emgxr.extract_features(emgxr.smooth(ds.drop_vars("error")), "mean")
    value, error = dask.compute(cube, ds.error)
    assert samples_read(reads) == 80_000 + 7 * 2 * 500
    assert error.item() == "bad"
    assert value.item() == pytest.approx(np.sqrt(uniform_filter1d(x**2, 51)).mean(), rel=1e-4)


def test_a_short_selection_reads_one_chunk_on_each_side():
    ds, reads = counted_study(noise(2_000_000).reshape(1, 1, -1), chunk=100_000)
    separate_steps(ds).sel(time=slice(1010, 1015)).compute()
    assert sorted(start for _, start, _ in reads) == [900_000, 1_000_000, 1_100_000]


def doubled(widths, block, x):
    widths.append(x.size)
    return 2 * x


@pytest.mark.parametrize("reduced", [True, False])
def test_a_long_margin_is_cheap_where_many_channels_make_chunks_short(reduced, monkeypatch):
    monkeypatch.setattr(stretches, "_WIDE_CHUNK", 4000)
    monkeypatch.setattr(stretches, "_PIECE_SAMPLES", 8000)
    ds, _ = counted_study(np.ones((1, 4, 32_000)), chunk=1000)
    widths = []
    (ds["signal"],) = map_time(
        "x", partial(doubled, widths), ds, ["signal"], margin=Margin(600, 600)
    )
    ds = emgxr.smooth(ds)
    result = emgxr.extract_features(ds, "mean") if reduced else ds
    assert (xr.Dataset({"x": result}) if reduced else result).compute().max().to_array().max() == 2
    assert ds.signal.size < sum(widths) < 1.2 * ds.signal.size


def test_the_variables_of_separate_steps_share_the_first_step():
    ds, reads = counted_study(np.ones((3, 1, 2000)))
    widths = []
    (ds["signal"],) = map_time("x", partial(doubled, widths), ds, ["signal"])
    separate_steps(ds).compute()
    assert widths == [2000] * 3 and len(reads) == 3


def test_a_chain_may_have_any_length():
    ds, _ = counted_study(np.ones((1, 1, 300)), chunk=100)
    for _ in range(150):
        (ds["signal"],) = map_time("x", partial(doubled, []), ds, ["signal"], margin=Margin(1, 1))
    assert emgxr.extract_features(ds, "mean").values.item() == 2.0**150


def test_a_graph_that_is_not_optimised_gives_the_same():
    ds, _ = counted_study(noise(9000).reshape(1, 1, -1), chunk=2000, faulty=set())
    cleaned = separate_steps(ds)
    for lazy in (cleaned, emgxr.extract_features(cleaned)):
        xr.testing.assert_allclose(dask.compute(lazy, optimize_graph=False)[0], lazy.compute())


def test_a_task_that_loads_many_chunks_runs_once():
    loads = Counter()

    def load():
        loads["file"] += 1
        return np.ones(40_000)

    whole = dask.array.from_delayed(dask.delayed(load)(), (40_000,), float)
    ds = emgxr.from_array(whole.rechunk(1000), RATE)
    assert emgxr.extract_features(emgxr.smooth(ds), "mean").values.item() == pytest.approx(1)
    assert loads["file"] == 1


def test_a_stretch_holds_few_chunks(monkeypatch):
    held, release = [], stretches.Sources.release

    def counting(sources, before):
        held.append(len(sources._held))
        release(sources, before)

    monkeypatch.setattr(stretches.Sources, "release", counting)
    ds, _ = counted_study(noise(800_000).reshape(1, 1, -1), chunk=5000)
    results = []
    with Callback(posttask=lambda key, value, *_: results.append(np.size(value))):
        emgxr.extract_features(separate_steps(ds), "rms").compute(scheduler="sync")
    assert max(held) <= 4 and max(results) < 10


GAPS = st.lists(st.tuples(st.integers(0, 11_999), st.sampled_from([1, 20, 29, 31, 480, 700])))


@given(GAPS, st.integers(700, 5000), st.integers(6000, 12_000))
def test_steps_in_one_task_give_what_they_give_one_by_one_on_the_whole(gaps, chunk, length):
    x = noise(48_000).reshape(2, 2, -1)
    x[1, :, length:] = np.nan
    for k, (at, size) in enumerate(gaps):
        x[k % 2, k // 2 % 2, at : at + size] = np.nan
    ds, _ = counted_study(x, [12_000, length], chunk)
    whole = ds.compute()
    expected = separate_steps(whole)
    found = separate_steps(ds)
    features = ["rms", "wl", "missing"]
    xr.testing.assert_allclose(found.compute(), expected, atol=1e-9)
    xr.testing.assert_allclose(*(emgxr.extract_features(y, features) for y in (found, expected)))


def joined(part):
    later = part.assign_coords(time=part.time + part.sizes["time"] / RATE)
    return xr.concat([part, later], "time", data_vars="minimal", coords="minimal")


JOINS = {
    "lazy": lambda ds: joined(ds),
    "in memory": lambda ds: joined(ds.compute()),
    "cleaned before": lambda ds: joined(emgxr.smooth(ds)),
    "with padding between": lambda ds: joined(ds.isel(participant=[1])),
    "chunked anew": lambda ds: joined(ds.isel(participant=[1])).chunk(time=500),
    "shifted": lambda ds: emgxr.smooth(ds).assign_coords(time=ds.time + 1),
}
USES = {
    "features": lambda ds: emgxr.extract_features(ds, "rms"),
    "step": emgxr.rectify,
    "windows": lambda ds: emgxr.extract_features(ds, "rms", window=0.5),
    "resample": lambda ds: emgxr.resample(ds, 500),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize("join", JOINS.values(), ids=JOINS)
def test_samples_past_the_duration_are_not_dropped_in_silence(join, use):
    ds, _ = counted_study(noise(12_000).reshape(2, 1, -1), [6000, 2000], chunk=1000)
    with pytest.warns(EmgWarning, match=r'drop_vars\("duration"\)'):
        use(join(ds)).compute()


def test_padding_past_every_duration_is_no_join():
    ds, _ = counted_study(noise(12_000).reshape(2, 1, -1), [6000, 2500], chunk=1000)
    short = ds.isel(participant=[1])
    with warnings.catch_warnings(action="error"):
        for form in (short, short.fillna(0), short.compute()):
            found = emgxr.extract_features(form, "rms").values.item()
            assert found == pytest.approx(np.sqrt(np.mean(noise(12_000)[6000:8500] ** 2)))
