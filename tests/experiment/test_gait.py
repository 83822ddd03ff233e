"""Strides, sides and phases. The signal is the time itself, so a point says where it lay."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import emgxr
from emgxr import EmgError, EmgWarning

PHASES = {"stance": 60, "swing": 40}
TIMES = [1, 1.1, 1.5, 1.7, 2, 2.2, 2.5, 2.6, 3.2]


def clock(channels=("LSOL", "RSOL")):
    return emgxr.from_array(
        np.tile(np.arange(500) / 100, (len(channels), 1)), 100, channel=list(channels)
    )


def walk(names=("LHS", "RTO", "RHS", "LTO")):
    return pd.DataFrame({"onset": TIMES, "label": [*names, *names, names[0]]})


@pytest.mark.parametrize(
    ("channels", "names"),
    [
        (("LSOL", "RSOL"), ("LHS", "RTO", "RHS", "LTO")),
        (
            ("Left Soleus", "RF right"),
            ("Left Foot Strike", "Right Foot Off", "Right Foot Strike", "Left Foot Off"),
        ),
        (("TA_L", "R.TA"), ("heel_strike_l", "toe_off_r", "heel_strike_r", "toe_off_l")),
    ],
)
def test_each_muscle_is_cut_by_its_own_side_and_each_phase_is_stretched(channels, names):
    ds = clock(channels)
    cycles = emgxr.time_normalize(ds, walk(names), phases=PHASES, sides=True)
    knots = cycles.signal.sel(percent=[0, 30, 60, 100])[0].transpose("channel", ...)
    np.testing.assert_allclose(knots[0], [[1, 1.35, 1.7, 2], [2, 2.3, 2.6, 3.2]])
    np.testing.assert_allclose(knots[1], [[1.5, 1.85, 2.2, 2.5], [np.nan] * 4])
    np.testing.assert_allclose(cycles.stance_duration.squeeze(), [[0.7, 0.6], [0.7, np.nan]])
    assert cycles.side.values.tolist() == ["left", "right"]
    assert cycles.phase.values.tolist() == ["stance"] * 60 + ["swing"] * 41
    assert emgxr.apply_recipe(ds, cycles).identical(cycles)
    assert "own side. Each phase was stretched by itself: stance to 60%" in emgxr.describe(cycles)
    mean = emgxr.average(cycles)
    assert mean["count"].values.tolist() == [[2, 1]]
    np.testing.assert_allclose(mean.stance_duration.squeeze(), [0.65, 0.7])


def test_switches_give_strides_to_the_channels_that_are_named():
    time = np.arange(500) / 100
    ds = clock(["a1", "a2", "b"]).assign(
        one=("time", (time - 0.195) % 1 < 0.6), two=("time", (time - 0.695) % 1 < 0.25)
    )
    sides = {"one": "a*", "two": ["b"]}
    cycles = emgxr.time_normalize(ds, {"names": ["one", "two"]}, phases=PHASES, sides=sides)
    first = cycles.signal.sel(percent=[0, 60, 100])[0, 0]
    np.testing.assert_allclose(first, [[0.2, 0.8, 1.2]] * 2 + [[0.7, 0.95, 1.7]])


def test_a_column_of_sides_keeps_the_feet_apart():
    events = walk(("Foot Strike", "Foot Off") * 2).assign(side=[*"LRRL" * 2, "L"])
    for sides, lasted in ((None, [1, 1, 1.2]), (True, [1, 1.2, 1, np.nan])):
        cycles = emgxr.time_normalize(clock(), events, phases=PHASES, sides=sides)
        np.testing.assert_allclose(cycles.duration.values.ravel(), lasted)


def test_names_that_do_not_tell_the_side_are_not_guessed():
    with pytest.raises(EmgError, match="RF, LG do not tell left from right"):
        emgxr.time_normalize(clock(["RF", "LG"]), walk(), sides=True)


def test_phases_can_begin_at_other_labels():
    events = walk().query("label in ['LHS', 'RHS', 'LTO']")
    phases = {"early": 50, "late": 25, "swing": 25}
    cycles = emgxr.time_normalize(
        clock(["x"]), events, points=5, phases=phases, splits=["RHS", "LTO"]
    )
    np.testing.assert_allclose(cycles.signal[0, 0, 0], [1, 1.25, 1.5, 1.7, 2])
    assert cycles.label.values.tolist() == ["LHS"] * 2


def test_a_missed_event_is_told_of():
    with pytest.warns(EmgWarning, match="In 1 of 2 cycles, the first at 1 s"):
        assert (
            emgxr.time_normalize(
                clock(), walk().drop([3, 6]).query("label < 'R'"), phases=PHASES
            ).sizes["cycle"]
            == 1
        )
    with pytest.warns(EmgWarning, match="cycles at 1.5 s are far longer"):
        emgxr.time_normalize(
            clock(), {"onset": [0.5, 1, 1.5, 2.5, 3], "duration": 0.3}, phases=PHASES
        )


@settings(max_examples=10)
@given(st.floats(0.05, 0.95), st.floats(5, 95), st.sets(st.integers(1, 499), max_size=4))
def test_stretched_points_lie_where_interpolation_puts_them(stance, share, seams):
    ds = clock().chunk(time=tuple(np.diff([0, *sorted(seams), 500]).tolist()))
    events = {"onset": [1.003, 2.5], "duration": stance}
    cycles = emgxr.time_normalize(ds, events, phases={"a": share, "b": 100 - share})
    expected = np.interp(cycles.percent, [0, share, 100], [1.003, 1.003 + stance, 2.5])
    np.testing.assert_allclose(cycles.signal[0, 0, 0], expected)


def test_bursts_in_cycles_are_in_percent():
    percent = np.arange(500) % 100
    x = 1 + np.interp(percent, [20, 28, 50, 58, 84, 92], [0, 8, 8, 0, 0, 8])
    ds = emgxr.from_array([x, np.ones(500)], 100).rename(signal="envelope")
    bursts = emgxr.find_bursts(emgxr.time_normalize(ds, [0, 0.99], points=100))
    np.testing.assert_allclose(bursts[["onset", "offset"]] * 0.99, [[22, 56], [86, 99]])
    assert bursts[["channel", "offset_cut"]].values.tolist() == [["1", False], ["1", True]]
    assert "in percent of the cycle" in emgxr.describe(bursts)
    with pytest.raises(EmgError, match="percent of a cycle"):
        emgxr.epoch(ds, bursts, 0, 0.1)


def test_a_real_walk_gives_its_authors_strides(recordings):
    folder = recordings / "synergies"
    recipe = [
        {"name": "center"},
        {"name": "highpass", "freq": 50},
        {"name": "rectify"},
        {"name": "lowpass", "freq": 20},
        {
            "name": "time_normalize",
            "events": {"path": str(folder / "walking_cycles.csv"), "clock": "file"},
            "phases": ["stance", "swing"],
            "points": [100, 100],
        },
        {"name": "select", "where": {"order": [2, 3, 4]}},
    ]
    ours = emgxr.apply_recipe(
        emgxr.open_study(folder / "walking_raw.csv"), recipe
    ).envelope.compute()
    theirs = pd.read_csv(folder / "walking_envelopes.csv")
    for muscle in ours.channel.values:
        assert np.corrcoef(ours.sel(channel=muscle).values.ravel(), theirs[muscle])[0, 1] > 0.999


def test_epochs_can_last_as_long_as_their_events():
    events = {"onset": [1, 2.5], "duration": [0.6, 0.25]}
    epochs = emgxr.epoch(clock().chunk(time=77), events, 0, until="offset")
    cube = emgxr.extract_features(epochs, ["max", "missing"])
    np.testing.assert_allclose(cube[0, :, 0], [[1.59, 0], [2.74, 0]])
    assert "or to an event's end" in emgxr.describe(cube)
