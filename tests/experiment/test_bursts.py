import json
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import butter, sosfilt

import emgxr
from emgxr import EmgError, EmgWarning

EDGES, FLAGS = ["onset", "offset"], ["onset_cut", "offset_cut"]


def noise(seconds, *bursts, rate=1000, band=None, seed=0):
    """Noise of unit power, with more of it for each (onset, offset, dB)."""
    x = np.random.default_rng(seed).normal(size=round(seconds * rate))
    if band:
        x = sosfilt(butter(4, band, "bandpass", fs=rate, output="sos"), x)
        x /= x.std()
    for onset, offset, level in bursts:
        x[round(onset * rate) : round(offset * rate)] *= np.sqrt(1 + 10 ** (level / 10))
    return x


def find(x, rate=1000, chunk=-1, **options):
    return emgxr.find_bursts(emgxr.from_array(x, rate).chunk(time=chunk), **options)


def assert_edges(found, expected, within=0.012):
    assert len(found) == len(expected)
    assert_allclose(found[EDGES], [burst[:2] for burst in expected], rtol=0, atol=within)


@pytest.mark.parametrize("cleaned", [False, True])
def test_simulated_bursts_at_10_db_are_found_on_time(cleaned):
    study, truth = emgxr.simulate(participants=2, duration=60, snr=10, contrast=0, truth=True)
    found = emgxr.find_bursts(emgxr.clean(study, mains=50) if cleaned else study)
    labels = ["participant", "channel"]
    assert found[labels].values.tolist() == truth.bursts[labels].values.tolist()
    assert (found[EDGES] - truth.bursts[EDGES]).abs().median().max() < 0.005
    assert not found[FLAGS].any(axis=None)


@pytest.mark.parametrize(
    ("rate", "band"), [(1000, None), (250, None), (1925.926, (20, 150)), (5000, (100, 450))]
)
def test_other_rates_and_spectra_serve_as_well(rate, band):
    bursts = [(1 + 2 * k, 1.2 + 2.05 * k, 10) for k in range(14)]
    found = find(noise(30, *bursts, rate=rate, band=band), rate)
    assert_edges(found, bursts, within=0.15)
    assert np.median(abs(found.onset - np.arange(1, 28, 2))) <= 0.01


def test_two_minutes_of_rest_hold_no_burst():
    study = emgxr.simulate(participants=1, duration=120, interval=None).compute()
    narrow = emgxr.from_array(noise(120, band=(70, 130)), 1000)
    for rest in (study, emgxr.clean(study, mains=50), narrow):
        found = emgxr.find_bursts(rest)
        assert found.empty
        assert list(found) == ["participant", "channel", *EDGES, "duration", "peak_db", *FLAGS]
        assert list(found.dtypes.iloc[2:]) == [float] * 4 + [bool] * 2


@pytest.mark.parametrize("strong", [(6, 7, 30), (2.7, 3.5, 80), (0.5, 1.8, 60), (4, 9.5, 40)])
def test_a_strong_burst_elsewhere_does_not_move_a_weak_one(strong):
    alone, both = find(noise(10, (2, 2.5, 10))), find(noise(10, (2, 2.5, 10), strong))
    assert_edges(alone, [(2, 2.5)])
    assert_edges(both, sorted([(2, 2.5), strong[:2]]))
    assert both[both.peak_db < 20][EDGES].values.tolist() == alone[EDGES].values.tolist()


def test_rest_is_found_when_the_muscle_is_nearly_always_active():
    bursts = [(0.3 + 5 * k, 5 + 5 * k, 12 + 6 * k) for k in range(4)]
    assert_edges(find(noise(20.3, *bursts)), bursts)


def test_offset_drift_and_unit_change_nothing():
    x = noise(8, (2, 3, 15), (5, 5.4, 15))
    plain = find(x)
    assert_allclose(plain.peak_db, 10 * np.log10(1 + 10**1.5), atol=3)
    for changed in (1e-9 * x, 3e7 * x, x + 32768, x + 10 * np.sin(np.arange(x.size) / 200)):
        assert_edges(find(changed), plain[EDGES].values, within=0.001)


@pytest.mark.parametrize("lost", [np.nan, 0])
def test_bursts_cut_by_an_end_or_a_gap_are_flagged(lost):
    x = noise(10, (0, 0.5, 20), (2, 3, 20), (4, 5, 20), (6, 7, 20), (9.5, 10, 20))
    x[2400:2600] = x[6500:7500] = lost
    x[4500:4510] = np.nan  # Too short to end a burst.
    found = find(x, min_pause=0.3)
    assert_edges(found, [(0, 0.5), (2, 2.4), (2.6, 3), (4, 5), (6, 6.5), (9.5, 10)])
    assert found[FLAGS].values.tolist() == [[1, 0], [0, 1], [1, 0], [0, 0], [0, 1], [0, 1]]
    assert [found.onset[0], found.offset[1], found.onset[2], found.offset[5]] == [0, 2.4, 2.6, 10]


def test_a_dead_stretch_is_not_taken_for_rest_even_after_filtering():
    x = noise(12, (8, 9, 15))
    x[2000:6000] = 0
    assert_edges(emgxr.find_bursts(emgxr.bandpass(emgxr.from_array(x, 1000))), [(8, 9)])


def test_a_wild_sample_hides_no_burst():
    x = noise(6, (1, 2, 12))
    x[4000] = 9.99e37
    assert_edges(find(x), [(1, 2)])


def test_screening_removes_spikes_and_never_adds_bursts():
    study = emgxr.simulate(participants=1, interval=None, spikes=0.5)
    assert emgxr.find_bursts(emgxr.clean(emgxr.screen(study), mains=50)).empty
    late, never = (emgxr.clean(study, mains=50, screen=method) for method in ("hampel", None))
    pd.testing.assert_frame_equal(emgxr.find_bursts(late), emgxr.find_bursts(never))


def test_long_runs_that_are_not_valid_are_gaps():
    study = emgxr.from_array(noise(6, (1, 2, 20), (4, 5, 20)), 1000)
    found = emgxr.find_bursts(study.assign(valid=(study.time < 3.9) | (study.time > 5.1)))
    assert_edges(found, [(1, 2)])


def test_a_recording_does_not_depend_on_its_neighbours_or_its_padding():
    short = noise(4, (1, 1.5, 12), (3.6, 4, 12), seed=1)
    x = np.full((3, 1, 9000), np.nan)
    x[0, 0], x[1, 0, :4000] = 50 * noise(9, (5, 6, 20)), short
    study = emgxr.from_array(x, 1000).assign_coords(duration=("participant", [9, 4, 0]))
    found = emgxr.find_bursts(study.chunk(participant=-1, time=2500))
    assert list(found.participant) == ["1", "2", "2"]
    assert found.iloc[1:, 2:].values.tolist() == find(short).iloc[:, 2:].values.tolist()
    assert list(found.offset_cut) == [False, False, True]


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), cuts=st.sets(st.integers(1, 5999), max_size=14))
def test_chunks_change_nothing(seed, cuts):
    random = np.random.default_rng(seed)
    x = random.normal(size=(2, 6000))
    for row in x:
        for start, size, gain in random.uniform([0, 10, 1], [6000, 900, 5], (7, 3)):
            row[int(start) : int(start + size)] *= gain
        for start, size in random.integers([0, 1], [6000, 80], (6, 2)):
            row[start : start + size] = random.choice([np.nan, np.nan, 0])
    study = emgxr.from_array(x, 1000).compute()
    study["valid"] = "time", np.repeat(random.random(300) > 0.15, 20)
    chunks = tuple(np.diff([0, *sorted(cuts), 6000]).tolist())
    whole = emgxr.find_bursts(study)
    pd.testing.assert_frame_equal(emgxr.find_bursts(study.chunk(time=chunks)), whole, rtol=1e-9)
    for _, bursts in whole.groupby("channel"):
        assert (np.diff(bursts[EDGES].values.ravel()) > 0).all()


def test_a_burst_may_span_many_chunks():
    assert_edges(find(noise(6, (1, 5, 15)), chunk=130), [(1, 5)])


def test_memory_follows_the_chunks():
    data = da.random.default_rng(0).normal(size=(16, 300_000), chunks=(16, 5000))
    study = emgxr.from_array(data, 1000)
    find(noise(2, (1, 1.5, 20)))  # Kernels load here, outside the measurement.
    with dask.config.set(scheduler="synchronous"):
        tracemalloc.start()
        emgxr.find_bursts(study)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < study.signal.nbytes / 3


def test_options_join_drop_and_raise_the_threshold():
    x = noise(10, (1, 1.5, 25), (1.7, 2, 25), (4, 4.06, 25), (6, 7, 10))
    x[8500] = 100
    assert_edges(find(x), [(1, 1.5), (1.7, 2), (4, 4.06), (6, 7)])
    assert_edges(find(x, min_pause=0.3, min_duration=0.1), [(1, 2), (6, 7)])
    assert_edges(find(x, threshold=8), [(1, 1.5), (1.7, 2), (4, 4.06)])


def test_rest_can_be_named():
    x = noise(10, (2, 10, 15), (6, 7, 20))
    assert_edges(find(x), [(2, 10)])
    found = find(x, rest=(3, 5))
    assert_edges(found, [(6, 7)])
    assert json.loads(found.attrs["steps"])[-1]["rest"] == [3, 5]


def test_a_recorded_amplitude_is_noticed_and_can_be_read_as_an_envelope():
    level = np.where(abs(np.arange(1000) - 449.5) < 50, 8.0, 1.0)
    study = emgxr.from_array(level * np.random.default_rng(0).uniform(0.8, 1.2, 1000), 100)
    with pytest.warns(EmgWarning, match='on="envelope"'):
        emgxr.find_bursts(study)
    assert_edges(emgxr.find_bursts(emgxr.rectify(study), on="envelope"), [(4, 5)], within=0)


def test_channels_without_rest_are_reported_and_absent_ones_are_not():
    x = np.array([noise(4, (1, 2, 20)), np.full(4000, np.nan), np.ones(4000)])
    with pytest.warns(EmgWarning, match='channel "3": flat') as caught:
        assert list(find(x).channel) == ["1"]
    assert 'channel "2"' not in str(caught[0].message)
    x[2, 1000:1500] = noise(0.5)
    with pytest.warns(EmgWarning, match='channel "3": mostly flat'):
        find(x)


def test_labels_survive_selecting_and_transposing():
    study = emgxr.simulate(participants=2, trials=2, duration=4).compute()
    whole = emgxr.find_bursts(study)
    assert list(whole)[:4] == ["participant", "trial", "channel", "onset"]
    turned = emgxr.find_bursts(study.transpose("time", "channel", "trial", "participant"))
    pd.testing.assert_frame_equal(turned, whole)
    one = emgxr.find_bursts(study.sel(participant="02", trial="1", channel="EMG2"))
    expected = whole.query("participant == '02' and trial == '1' and channel == 'EMG2'")
    pd.testing.assert_frame_equal(one, expected.reset_index(drop=True))
    later = emgxr.find_bursts(study.sel(time=slice(2, None)))
    assert_edges(later, whole[whole.onset > 2][EDGES].values, within=0.001)
    assert np.isin(later.onset, study.time).all()


def test_the_table_cuts_epochs_and_epochs_give_latencies():
    study, truth = emgxr.simulate(participants=2, duration=6, truth=True)
    power = emgxr.epoch(study, emgxr.find_bursts(study), -0.2, 0.2).signal ** 2
    after, before = (power.sel(time=part).mean("time") for part in (slice(0, 1), slice(-1, 0)))
    assert (after > 10 * before).all()
    found = emgxr.find_bursts(emgxr.epoch(study, truth.events, -0.5, 1, by=[]))
    assert list(found)[:5] == ["participant", "epoch", "channel", "label", "onset"]
    found = found.sort_values(["participant", "channel", "epoch"])
    events = truth.events.onset.values.reshape(2, 1, 3)
    latencies = truth.bursts.onset.values.reshape(2, 2, 3) - events
    assert_allclose(found.onset, latencies.ravel(), atol=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0.05}, "multiple of the amplitude at rest"),
        ({"window": 50}, "longer than half the longest recording"),
        ({"rest": (8, 12)}, "does not fit"),
        ({"rest": (1, 1.01)}, "does not fit"),
        ({"rest": 1}, "not two times"),
        ({"min_pause": -1}, "min_pause=-1"),
        ({"on": "envelope"}, 'no "envelope"'),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(EmgError, match=message):
        emgxr.find_bursts(emgxr.simulate(), **options)


def test_a_real_gait_recording_has_a_burst_in_each_stride(recordings):
    path = recordings / "exports" / "mat-struct" / "EMG_processing_tutorial_DATA.mat"
    found = emgxr.find_bursts(emgxr.open_study(path))
    strong = found[found.peak_db > 15]
    strides = np.diff(strong.onset)
    assert len(strong) > 50
    assert abs(strides / np.median(strides) - 1).max() < 0.3
