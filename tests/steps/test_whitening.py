import json
import threading
import weakref
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from threadpoolctl import threadpool_info

import emgxr
from emgxr import EmgError, EmgWarning
from emgxr.compat import emgdecompy
from tests.signals import noise, ragged


def mixed(channels=4, size=900, seed=0):
    """Channels that are correlated with each other and with their own past."""
    x = noise(channels, channels, seed=seed + 1) @ noise(channels, size, seed=seed)
    return signal.lfilter([1], [1, -0.6], x + 0.3 * noise(channels, size, seed=seed + 2))


def plain_extension(x, r):
    return np.array([np.append(np.zeros(k), row)[: row.size] for row in x for k in range(r + 1)])


def plain_whitening(x):
    complete = np.isfinite(x).all(0)
    w, v = np.linalg.eigh(np.cov(x[:, complete], ddof=0))
    w = np.maximum(w, w[: len(w) // 2].mean())
    return np.where(complete, v @ np.diag(w**-0.5) @ v.T @ np.nan_to_num(x), np.nan)


def rows(ds):
    return ds.signal.transpose(..., "time").values.reshape(-1, ds.sizes["time"])


def chain(ds, r=7):
    return emgxr.whiten(emgxr.extend(emgxr.center(ds), r))


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("r", [0, 1, 7, 16, 40])
def test_the_chain_equals_plain_numpy(r):
    x = mixed() + 100
    expected = plain_whitening(plain_extension(x - x.mean(1, keepdims=True), r))
    close(rows(chain(emgxr.from_array(x, 2048), r)), expected)


def test_the_larger_half_of_the_directions_get_unit_variance():
    variances = np.linalg.eigvalsh(np.cov(rows(chain(emgxr.from_array(mixed(), 2048))), ddof=0))
    close(variances[16:], 1)
    assert variances[0] < 1


@given(
    seams=st.sets(st.integers(1, 499), max_size=6),
    gaps=st.lists(
        st.tuples(st.integers(0, 3), st.integers(1, 499), st.integers(1, 40)), max_size=4
    ),
    r=st.sampled_from([1, 6]),
    rechunk=st.booleans(),
)
def test_gaps_and_chunks_change_nothing_else(seams, gaps, r, rechunk):
    x = mixed(size=500) + 3
    for channel, start, length in gaps:
        x[channel, start : start + length] = np.nan
    chunks = {"time": tuple(np.diff([0, *sorted(seams), 500]).tolist()), "channel": 3}
    extended = emgxr.extend(emgxr.center(emgxr.from_array(x, 1000).chunk(chunks)), r)
    expected = plain_extension(x - np.nanmean(x, 1, keepdims=True), r)
    close(rows(extended), expected)
    close(
        rows(emgxr.whiten(extended.chunk(chunks) if rechunk else extended)),
        plain_whitening(expected),
    )


def test_lags_that_are_no_longer_copies_are_whitened_as_they_are():
    x = mixed() + 5
    extended = plain_extension(x, 7)
    ds = emgxr.center(emgxr.extend(emgxr.from_array(x, 1000).chunk(time=400), 7))
    close(rows(emgxr.whiten(ds)), plain_whitening(extended - extended.mean(1, keepdims=True)))


def test_a_chunk_that_lacks_a_channel_is_left_out_of_the_covariance():
    x = mixed()
    x[2, 180:420] = np.nan
    white = emgxr.whiten(emgxr.extend(emgxr.from_array(x, 1000).chunk(time=100), 7))
    close(rows(white), plain_whitening(plain_extension(x, 7)))


@pytest.mark.parametrize("r", [1, 7])
@pytest.mark.parametrize("chunk", [-1, 250])
def test_flat_and_absent_channels_take_no_part(r, chunk):
    x = mixed()
    ds = emgxr.from_array([*x[:2], np.full(900, 0.1), np.full(900, np.nan), *x[2:]], 1000)
    white = emgxr.whiten(emgxr.extend(ds.chunk(time=chunk), r)).compute()
    close(rows(white.isel(channel=[0, 1, 4, 5])), plain_whitening(plain_extension(x, r)))
    assert (white.signal.sel(channel="3") == 0).all()
    assert white.signal.sel(channel="4").isnull().all()


@pytest.mark.parametrize("chunks", [{}, {"time": 130}, {"participant": -1, "time": 333}])
def test_each_recording_stands_alone_and_padding_stays_missing(chunks):
    study = ragged([700, 397, 0])
    white = chain(study.chunk(chunks)).compute()
    assert white.signal[2].isnull().all() and white.signal[1, ..., 397:].isnull().all()
    assert emgxr.extend(study.chunk(chunks), 7).signal[1, ..., 397:].isnull().all().compute()
    for k, length in enumerate([700, 397]):
        x = study.signal.values[k, :, :length]
        expected = plain_whitening(plain_extension(x - x.mean(1, keepdims=True), 7))
        close(rows(white.isel(participant=k))[:, :length], expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds.compute(),
        lambda ds: ds.persist(),
        lambda ds: ds.transpose("time", "channel", ...),
        lambda ds: ds.isel(participant=1),
        lambda ds: ds.isel(channel=[3, 1, 0, 2]).chunk(channel=1),
    ],
)
def test_the_steps_commute_with_changes_of_layout(change):
    study = emgxr.from_array(np.stack([mixed(), mixed(seed=5)]), 1000).chunk(time=400)
    expected = change(chain(study)).signal
    for found in (chain(change(study)), emgxr.whiten(change(emgxr.extend(emgxr.center(study), 7)))):
        xr.testing.assert_allclose(found.signal.transpose(*expected.dims), expected, atol=1e-8)


def test_one_selected_channel_is_whitened_over_its_lags():
    x = mixed()
    ds = emgxr.from_array(x, 1000).sel(participant="1", channel="2")
    close(rows(emgxr.whiten(emgxr.extend(ds, 7))), plain_whitening(plain_extension(x[1:2], 7)))
    close(emgxr.whiten(ds).signal, x[1] / x[1].std())


def test_where_whitens_one_grid_and_passes_the_rest():
    x = mixed(6) + 2
    where = {"channel": ["1", "2", "4", "6"]}
    ds = emgxr.extend(emgxr.from_array(x, 1000, unit="µV").chunk(time=400), 7)
    white = emgxr.whiten(ds, where=where)
    close(rows(white.sel(where)), plain_whitening(plain_extension(x[[0, 1, 3, 5]], 7)))
    close(rows(white.sel(channel=["3", "5"])), plain_extension(x[[2, 4]], 7))
    assert (white.signal.units, emgxr.whiten(ds).signal.units) == ("a.u.", "1")
    means = rows(emgxr.center(emgxr.from_array(x, 1000), where=where)).mean(1)
    close(means, x.mean(1) * [0, 0, 1, 0, 1, 0])


def test_extension_keeps_the_envelope_and_the_mask_in_step():
    x = mixed(1, 200)
    x[0, 50] = np.nan
    ds = emgxr.extend(emgxr.fill_gaps(emgxr.rectify(emgxr.from_array(x, 1000))), 2).compute()
    assert np.flatnonzero(~ds.valid[0, 0, 2]).tolist() == [0, 1, 52]
    close(ds.envelope[0, 0, 2, 2:50], abs(x[0, :48]))
    xr.testing.assert_identical(emgxr.whiten(ds).signal, ds.signal)
    xr.testing.assert_identical(emgxr.center(ds, on="signal").envelope, ds.envelope)


def test_computed_lags_do_not_share_their_samples():
    study = emgxr.from_array([1.0, 2, 3], 1000)
    for ds in (emgxr.extend(study, 1).compute(), emgxr.extend(study.compute(), 1)):
        ds.signal.values[0, 0, 0, 0] = 9
        assert rows(ds).tolist() == [[9, 2, 3], [0, 1, 2]]


def test_the_record_replays_the_steps():
    study = emgxr.from_array(mixed(), 1000)
    done = emgxr.whiten(
        emgxr.extend(emgxr.center(study), np.int64(3)), where={"channel": ["1", "2"]}
    )
    for step in json.loads(done.attrs["steps"]):
        study = getattr(emgxr, step.pop("name"))(study, **step)
    xr.testing.assert_identical(study, done)


def test_building_computes_nothing_and_sizes_chunks_for_the_lags(no_compute):
    white = chain(emgxr.simulate(participants=1, channels=64, duration=120), 16).signal
    assert white.dims == ("participant", "channel", "lag", "time")
    assert 8 * np.prod(white.data.chunksize) < 40e6


class Source:
    """Chunks that count how often they are read, and how many are in memory at once."""

    def __init__(self):
        self.reads, self.alive, self.most, self.lock = Counter(), 0, 0, threading.Lock()

    def __dask_tokenize__(self):
        return id(self)

    def read(self, block_id=None):
        block = noise(1, 2, 50, seed=block_id)
        with self.lock:
            self.reads[block_id] += 1
            self.alive += 1
            self.most = max(self.most, self.alive)
        weakref.finalize(block, self.release)
        return block

    def release(self):
        with self.lock:
            self.alive -= 1

    def study(self, participants, chunks):
        shape = ((1,) * participants, (2,), (50,) * chunks)
        data = da.map_blocks(self.read, chunks=shape, meta=np.empty((0, 0, 0)))
        time = np.arange(50 * chunks) / 1000
        return xr.Dataset({"signal": (("participant", "channel", "time"), data)}, {"time": time})


@pytest.mark.parametrize("scheduler", ["sync", "threads"])
@pytest.mark.parametrize(("step", "passes"), [(emgxr.center, 2), (emgxr.whiten, 2), (chain, 3)])
def test_data_are_read_again_instead_of_held(step, passes, scheduler):
    source = Source()
    with dask.config.set(scheduler=scheduler, num_workers=2, **{"optimization.fuse.active": False}):
        step(source.study(2, 50)).signal.max().compute()
    assert set(source.reads.values()) == {passes}
    assert source.most < 20


def test_one_recording_does_not_wait_for_the_others():
    source = Source()
    chain(source.study(3, 4)).isel(participant=1).compute()
    assert {block[0] for block in source.reads} == {1}


def test_the_limit_on_blas_threads_is_lifted_afterwards():
    before = threadpool_info()
    chain(emgxr.from_array(mixed(), 1000).chunk(time=100)).compute()
    assert all(library in threadpool_info() for library in before)


def test_a_mostly_missing_channel_is_named():
    x = mixed()
    x[2, 300:] = np.nan
    with pytest.warns(EmgWarning, match='channel "3".*300 of 900 instants'):
        close(rows(emgxr.whiten(emgxr.from_array(x, 1000))), plain_whitening(x))
    x[0, :300] = np.nan
    with pytest.warns(EmgWarning, match="the recording is NaN"):
        assert np.isnan(rows(emgxr.whiten(emgxr.from_array(x, 1000)))).all()


def test_repeated_channels_give_finite_values_and_a_warning():
    ds = emgxr.from_array(np.repeat(noise(1, 500), 4, axis=0), 1000)
    with pytest.warns(EmgWarning, match="singular"):
        close(rows(emgxr.whiten(ds)).var(1), 1 / 4)


def test_bad_options_are_refused():
    ds = emgxr.from_array(mixed(), 1000)
    for r in (-1, 1.5, True, None):
        with pytest.raises(EmgError, match="r="):
            emgxr.extend(ds, r)
    with pytest.raises(EmgError, match='already has a "lag"'):
        emgxr.extend(emgxr.extend(ds, 1), 1)
    with pytest.raises(EmgError, match="whitened whole"):
        emgxr.whiten(emgxr.extend(ds, 1), where={"lag": 0})


def cells(shape=(1, 5)):
    grid = np.empty((2, 3), object)
    for i, j in np.ndindex(grid.shape):
        grid[i, j] = (10 * i + j + np.arange(5) / 8).reshape(shape)
    grid[0, 1] = np.zeros((0, 0), np.uint8)
    return grid


@pytest.mark.parametrize("grid", [cells(), cells((5, 1)), cells((5,)).tolist()])
def test_a_grid_of_cells_keeps_each_electrodes_place(grid):
    ds = emgxr.from_array(grid, 2048)
    assert ds.row.values.tolist() == [0, 0, 1, 1, 1]
    assert ds.column.values.tolist() == [0, 2, 0, 1, 2]
    assert rows(ds)[:, 0].tolist() == [0, 2, 10, 11, 12]
    close(emgdecompy.flatten_signal(grid), rows(ds))
    assert {"row", "column"} <= set(chain(ds).coords)


@pytest.mark.parametrize(
    ("cell", "message"),
    [(np.ones(4), r"data\[1, 2\] has 4 samples"), (np.ones((2, 5)), "vector"), (["a"], "numbers")],
)
def test_a_wrong_cell_is_named(cell, message):
    grid = cells()
    grid[1, 2] = cell
    with pytest.raises(EmgError, match=message):
        emgxr.from_array(grid, 2048)


def test_full_nested_lists_stay_participants_and_channels():
    assert emgxr.from_array(np.ones((2, 3, 5)).tolist(), 10).signal.shape == (2, 3, 5)
    with pytest.raises(EmgError, match="Every cell"):
        emgxr.from_array([[[], None]], 10)
