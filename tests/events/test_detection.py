"""Events in triggers, switches and force plates, against the times at which they were put."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import emgxr
from emgxr import EmgError, EmgWarning
from emgxr.kernels.triggers import code_events
from tests.signals import noise, ragged

STARTS = [1000, 4000, 7000]


def pulses(levels=(5, 5, 5), size=20, idle=0.0, starts=STARTS):
    x = np.full(10_000, float(idle))
    for start, level in zip(starts, levels, strict=True):
        x[start : start + size] = level
    return x


def study(*lines, **attrs):
    ds = emgxr.from_array(np.zeros((len(lines), 1, lines[0].size)), 1000)
    return ds.assign(line=(("participant", "time"), np.stack(lines), attrs))


def found(x, **options):
    table = emgxr.find_events(study(x), "line", **options)
    return np.rint(table.onset * 1000).tolist(), table.label.tolist()


def steps(contacts=8, peak=800.0):
    """Walking on a treadmill: loaded for 620 of each 1000 samples, from sample 200."""
    phase = np.linspace(0, np.pi, 622)[1:-1]
    stance = np.clip(np.sin(phase) + 0.35 * np.sin(3 * phase), 0, None) ** 0.6
    return peak * np.tile(np.r_[np.zeros(200), stance, np.zeros(180)], contacts)


def test_a_line_gives_its_name_and_either_edge():
    table = emgxr.find_events(study(pulses()), "line")
    assert list(table) == ["participant", "onset", "duration", "label"]
    assert table.iloc[:, 1:].values.tolist() == [[t, 0.02, "line"] for t in (1, 4, 7)]
    assert found(pulses(), edge="rising")[0] == STARTS
    assert (
        found(pulses(), edge="falling")[0] == found(pulses(), edge="end")[0] == [1020, 4020, 7020]
    )


@pytest.mark.parametrize("sd", [0, 0.02, 0.4])
@pytest.mark.parametrize(("idle", "level"), [(0, 5), (5, 0), (2.5, 7.5), (0, -5), (-5, 0)])
def test_a_pulse_starts_where_it_leaves_rest_whatever_the_levels_and_noise(idle, level, sd):
    x = pulses([level] * 3, idle=idle) + sd * noise(10_000)
    assert found(x) == (STARTS, ["line"] * 3)
    assert found(x, edge="rising" if level > idle else "falling")[0] == STARTS
    assert found(x, threshold=(idle + level) / 2)[0] == STARTS


def test_a_noisy_line_in_whole_counts_is_no_channel_of_codes():
    x = np.rint(pulses([3000] * 3, idle=2048) + 0.6 * noise(10_000))
    assert found(x) == (STARTS, ["line"] * 3)


def test_a_switch_that_bounces_and_is_mostly_closed_gives_one_contact_a_step():
    x = (steps() > 0).astype(float)
    for start in range(200, 8000, 1000):
        x[[start + 2, start + 3, start + 9, start + 615]] = 0
    table = emgxr.find_events(study(x), "line")
    np.testing.assert_allclose(table.onset, np.arange(8) + 0.2)
    np.testing.assert_allclose(table.duration, 0.62)


def test_a_spike_is_left_out_with_a_word_and_kept_on_request():
    x = pulses()
    x[5000] = 5
    with pytest.warns(EmgWarning, match=r"far shorter than its others \(1\)"):
        assert found(x)[0] == STARTS
    assert found(x, min_duration=0.005)[0] == STARTS
    assert found(x, min_duration=0)[0] == [1000, 4000, 5000, 7000]


@pytest.mark.parametrize(("sign", "unit"), [(1, "N"), (-1, "N"), (-0.004, "V")])
def test_a_force_gives_heel_strikes_and_stances_whichever_way_it_points(sign, unit):
    ds = study(sign * (steps() + 12 + 2 * noise(8000)), units=unit)
    for options in ({}, {"threshold": 32 * sign}, {"threshold": 32 * abs(sign)}):
        table = emgxr.find_events(ds, "line", **options)
        np.testing.assert_allclose(table.onset, np.arange(8) + 0.2, atol=0.003)
        np.testing.assert_allclose(table.duration, 0.62, atol=0.005)


def test_a_foot_that_is_down_at_an_end_has_no_strike_or_no_stance():
    table = emgxr.find_events(study(steps(3)[400:2500], units="N"), "line")
    np.testing.assert_allclose(table.onset, [0.8, 1.8], atol=0.002)
    np.testing.assert_allclose(table.duration, [0.62, np.nan], atol=0.002)


def test_noise_alone_gives_no_event():
    with pytest.warns(EmgWarning, match='participant "1": "line" gives no event'):
        assert found(noise(10_000)) == ([], [])


@pytest.mark.parametrize(
    ("idle", "codes", "mask", "labels"),
    [
        (0, (3, 7, 3), None, "373"),
        (255, (3, 7, 0), None, "370"),
        (0xFF00, (0xFF03, 0xFF07, 0xFF03), None, "373"),
        (0x10000, (0x10103, 0x10007, 0x10203), 255, "373"),
        (-0x680000, (3 - 0x680000, 7 - 0x680000, 3 - 0x680000), None, "373"),
        (np.nan, (3, 7, 3), None, "373"),
    ],
)
def test_codes_are_labels(idle, codes, mask, labels):
    for size in (1, 20):
        assert found(pulses(codes, size, idle), mask=mask) == (STARTS, list(labels))


def test_codes_under_noise_are_told_apart_or_told_of():
    x = pulses((1, 3, 2)) + 0.03 * noise(10_000)
    assert found(x) == found(x, kind="codes") == (STARTS, ["1", "3", "2"])
    with pytest.warns(EmgWarning, match="several heights"):
        found(pulses((4.4, 5.5, 5.5)) + 0.01 * noise(10_000))


def test_the_ringing_of_a_filtered_line_is_no_pulse():
    x = signal.sosfiltfilt(signal.cheby1(4, 1, 0.3, output="sos"), pulses(size=5))
    assert found(x)[0] == STARTS


def test_lines_that_switch_a_sample_apart_give_one_code():
    x = pulses((3, 6, 5), 10)
    x[1000], x[1010], x[4004], x[7010:7020], x[7010] = 1, 2, 0, 2, 7
    assert found(x) == ([1000, 4000, 7000, 7010], ["3", "6", "5", "2"])
    assert [label for *_, label in code_events(lambda a, b: x[a:b], x.size, 1000)] == list("3652")


def test_one_code_in_each_recording_is_still_a_code():
    table = emgxr.find_events(study(pulses([1] * 3), pulses([2] * 3)), "line", labels={2: "fist"})
    assert table[["participant", "label"]].values.tolist() == [["2", "fist"]] * 3
    assert found(pulses(), kind="codes")[1] == ["5"] * 3


def test_text_labels_give_every_segment():
    x = np.repeat([0.0, 1, 2, 0], 500)
    table = emgxr.find_events(study(x, labels=json.dumps(["rest", "fist", ""])), "line")
    assert table[["onset", "label"]].values.tolist() == [[0, "rest"], [0.5, "fist"], [1.5, "rest"]]
    ds = study(x).assign_coords(said=("time", np.array(["rest", "fist", ""])[x.astype(int)]))
    assert emgxr.find_events(ds, "said").equals(table)


def test_a_short_gap_splits_no_pulse_and_a_long_one_hides_its_start():
    x = pulses(size=200)
    x[1050:1053] = x[3900:4100] = np.nan
    with pytest.warns(EmgWarning, match=r"start within missing samples \(1\)"):
        assert found(x)[0] == [1000, 7000]


@settings(max_examples=10)
@given(st.integers(0, 99), st.sets(st.integers(1, 3999), max_size=5), st.sampled_from([0, 0.05]))
def test_events_are_found_under_any_chunks_and_lengths(seed, seams, sd):
    starts = np.arange(100, 3900, 300) + np.random.default_rng(seed).integers(0, 200, 13)
    x = pulses([5] * 13, starts=starts)[:4000] + sd * noise(2, 4000, seed=seed)
    x[1, 2500:] = x[:, starts[0] + 5] = np.nan
    ds = ragged([4000, 2500]).assign(line=(("participant", "time"), x))
    chunks = tuple(np.diff([0, *sorted(seams), 4000]).tolist())
    table = emgxr.find_events(ds.chunk(time=chunks), "line")
    np.testing.assert_allclose(table.onset * 1000, [*starts, *starts[starts < 2500]])


def test_pulses_that_resampling_may_have_lost_are_told_of():
    ds = study(pulses(size=1, starts=[1000, 4001, 7000]), kind="codes")
    with pytest.warns(EmgWarning, match="resampling may have lost"):
        emgxr.find_events(emgxr.resample(ds, 250), "line")


def test_epoch_takes_the_options_and_tells_of_them():
    ds = study(pulses(), pulses(starts=[500, 600, 900]))
    epochs = emgxr.epoch(ds, {"names": ["line"], "edge": "falling"}, -0.01, 0.01)
    assert epochs.onset.values.tolist() == [[1.02, 4.02, 7.02], [0.52, 0.62, 0.92]]
    assert (epochs.line == np.repeat([5, 0], 10)).all()
    by_table = emgxr.epoch(ds, emgxr.find_events(ds, "line", edge="falling"), -0.01, 0.01)
    for one in (epochs, by_table):
        assert 'each falling edge in the channel "line"' in emgxr.describe(one)
        assert emgxr.apply_recipe(ds, one).identical(one)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ({"names": "lime"}, 'Open it with aux=.*Did you mean "line"'),
        ({"names": "line", "egde": "end"}, 'no option of find_events. Did you mean "edge"'),
        ({"names": "line", "labels": ["x"]}, "which no event has"),
        ({"names": "line", "mask": 1, "threshold": 1}, "Give only one"),
    ],
)
def test_mistakes_are_explained(events, message):
    with pytest.raises(EmgError, match=message):
        emgxr.epoch(study(pulses()), events, 0, 1)


@pytest.mark.parametrize(
    ("file", "plate", "marked"),
    [
        ("c3d-qualisys/Qualisys.c3d", "Amti Gen 5 OR6-5-1000 3581_3", ("LHS", "LTO")),
        ("c3d-qualisys/Qualisys.c3d", "Amti Gen 5 OR6-5-1000 3582_3", ("RHS", "RTO")),
        ("c3d-muscle-names/Walking1.c3d", "Fz1", ("Right Foot Strike", "Right Foot Off")),
    ],
)
def test_real_plates_agree_with_the_events_in_their_files(recordings, file, plate, marked):
    path = recordings / "exports" / file
    (contact,) = emgxr.find_events(emgxr.open_study(path, channels=[plate]), plate).itertuples()
    own = emgxr.read_events(path)
    for time, label in zip((contact.onset, contact.onset + contact.duration), marked, strict=True):
        assert abs(own.onset[own.label == label] - time).min() < 0.03
