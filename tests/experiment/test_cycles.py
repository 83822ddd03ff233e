import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import emgxr
from emgxr import EmgError, EmgWarning
from tests.experiment.test_epochs import NAN, first_channel, ramps, replayed, table

GAIT = table(
    *[("01", 1, "left"), ("01", 2, "right"), ("01", 3, "left"), ("01", 5, "right")],
    *[("02", 1, "right"), ("02", 2, "right"), ("02", 6, "right")],
)


def test_cycles_of_different_lengths_come_to_the_same_shape():
    onsets, time = np.array([0.5, 1.43, 2.71, 3.6]), np.arange(4000) / 1000
    phase = np.interp(time, onsets, np.arange(4))
    cycles = emgxr.time_normalize(emgxr.from_array(np.sin(2 * np.pi * phase), 1000), onsets)
    assert cycles.signal.dims == ("participant", "cycle", "channel", "percent")
    assert_array_equal(cycles.percent, np.arange(101))
    shape = np.sin(2 * np.pi * np.arange(101) / 100)
    assert_allclose(first_channel(cycles)[0], [shape] * 3, atol=1e-5)
    assert_allclose(cycles.duration[0], [0.93, 1.28, 0.89])


def test_a_cycle_ends_at_the_next_event_with_its_label():
    cycles = emgxr.time_normalize(ramps(), GAIT, points=3)
    means = cycles.signal.isel(channel=0).groupby("label").mean().transpose("participant", ...)
    assert_array_equal(means, [[[10, 20, 30], [20, 35, 50]], [[NAN] * 3, [10015, 10027.5, 10040]]])


def test_any_event_can_end_a_cycle():
    cycles = emgxr.time_normalize(ramps(), GAIT, by=[])
    assert_array_equal(cycles.duration, [[1, 1, 2], [1, 4, NAN]])


@pytest.mark.parametrize("end", [{"offset": [2, 7]}, {"duration": [1, 3]}])
def test_events_can_bring_their_own_ends(end):
    cycles = emgxr.time_normalize(ramps(), {"onset": [1, 4], **end}, points=2, until="offset")
    assert_array_equal(first_channel(cycles)[0], [[10, 20], [40, 70]])


def test_gaps_and_padding_are_not_bridged():
    ds = ramps((100, 35))
    ds = ds.assign(signal=ds.signal.where(ds.time != 2.1), valid=ds.signal != 22)
    cycles = emgxr.time_normalize(ds, [2, 4], points=41).isel(cycle=0, channel=0)
    assert_array_equal(cycles.signal[0, :6], [20, NAN, NAN, NAN, 22, 22.5])
    assert cycles.valid[0, 2:7].values.tolist() == [True, False, False, False, True]
    assert_array_equal(cycles.signal[1, 28:31], [10034, NAN, NAN])


def test_a_recording_without_a_whole_cycle_is_reported():
    with pytest.warns(EmgWarning, match=r"1 of 5 events \(rows 4"):
        assert emgxr.time_normalize(ramps(), GAIT[:5]).signal[1].count() == 0


def test_the_record_replays():
    cycles = emgxr.time_normalize(ds := ramps(), GAIT, points=11)
    xr.testing.assert_identical(replayed(ds, cycles), cycles)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        ({"onset": [1, 2], "label": ["a", "b"]}, {}, r"same label.*by=\[\]"),
        ([1, 1, 2], {}, "cycle of no length"),
        ([1, 2], {"until": "offset"}, "needs a column"),
        ({"onset": [1], "duration": [0]}, {"until": "offset"}, "at 1 s has no end"),
        ([1, 2], {"points": 1}, "points=1"),
    ],
)
def test_bad_input_is_explained(events, options, message):
    with pytest.raises(EmgError, match=message):
        emgxr.time_normalize(ramps(), events, **options)


@settings(max_examples=15)
@given(
    onsets=st.sets(st.integers(0, 5900), min_size=2, max_size=6),
    seams=st.sets(st.integers(1, 59), max_size=8),
    points=st.integers(2, 40),
)
def test_any_chunks_give_what_numpy_interpolates(onsets, seams, points):
    x = np.random.default_rng(0).normal(size=60)
    x[20:23] = NAN
    ds = emgxr.from_array(x, 10).chunk(time=tuple(np.diff([0, *sorted(seams), 60]).tolist()))
    edges = np.array(sorted(onsets))
    positions = np.linspace(edges[:-1], edges[1:], points, axis=-1).round(7) / 100
    cycles = emgxr.time_normalize(ds, edges / 1000, points=points)
    assert_allclose(first_channel(cycles)[0], np.interp(positions, np.arange(60), x), atol=1e-7)
