from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from emgxr.errors import EmgError, EmgWarning
from emgxr.formats.files import File
from emgxr.formats.text import open_columns, time_axis, time_grid
from tests.formats.text_helpers import lines, names, opened, values

N = 3000
ROW = np.arange(N)
X = np.random.default_rng(1).normal(size=N).round(4)
MOMENTS = np.datetime64("2024-02-29T23:59:59") + ROW * np.timedelta64(500, "us")
ISO = [str(moment) for moment in MOMENTS]
EPOCH = 1709251199


def timed(folder, stamps, name="Time", rate=None, above=(), signal=X):
    return opened(folder, [*above, f"{name},a", *lines(stamps, signal[: len(stamps)])], rate)


def printed(stamps, form):
    return [format(stamp, form) for stamp in stamps]


def noise(seed=0):
    return np.random.default_rng(seed)


FORMS = {
    "seconds": ("time", 5 + ROW / 2000, 5),
    "German": ("Zeit [s]", ROW / 2000, 0),
    "ms": ("Time (ms)", 1000 + ROW / 2, 1),
    "ms as a suffix": ("time_ms", ROW / 2, 0),
    "ms alone": ("ms", ROW / 2, 0),
    "millis": ("millis", ROW / 2, 0),
    "µs": ("t [µs]", ROW * 500, 0),
    "µs in camel case": ("timestampUs", ROW * 500, 0),
    "epoch s": ("timestamp", printed(EPOCH + ROW / 2000, ".4f"), EPOCH),
    "epoch ms": ("Timestamp", EPOCH * 1000 + ROW / 2, EPOCH),
    "epoch µs": ("unix time", EPOCH * 10**6 + ROW * 500, EPOCH),
    "epoch ns": ("ts", EPOCH * 10**9 + ROW * 500_000, EPOCH),
    "ISO": ("when", ISO, EPOCH),
    "ISO with a zone": ("", [f"{stamp}+01:30" for stamp in ISO], EPOCH - 5400),
    "ISO in UTC": ("time", [f"{stamp}Z".replace("T", " ") for stamp in ISO], EPOCH),
    "clock past midnight": ("time", [stamp[11:] for stamp in ISO], 86399),
    "day first": ("time", [f"{s[8:10]}/{s[5:7]}/2024 {s[11:]}" for s in ISO], 86399),
    "12-hour clock": ("time", [m.strftime("%I:%M:%S.%f %p") for m in MOMENTS.tolist()], 86399),
    "minutes and seconds": ("time", [stamp[14:] for stamp in ISO], 3599),
    "timedelta": ("time", [f"0 days 00:00:{row / 2000:09.6f}" for row in ROW], 0),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_time_gives_the_exact_rate(tmp_path, form):
    name, stamps, start = FORMS[form]
    recording = timed(tmp_path, stamps, name)
    assert (names(recording), recording.channels[0].rate) == (["a"], 2000)
    assert (recording.start, recording.warnings) == (pytest.approx(start, abs=1e-5), ())
    assert_array_equal(values(recording), [X])


@pytest.mark.parametrize("rate", [1024, 2048, 1925.926, 1259.259, 10_000 / 9, 950, 4000])
@pytest.mark.parametrize("form", [".3f", ".4f", ".6f", ".4g"])
def test_rounded_stamps_keep_every_row_at_the_mean_rate(tmp_path, rate, form):
    recording = timed(tmp_path, printed(ROW / rate, form))
    found = recording.channels[0].rate
    assert found == pytest.approx(rate, rel=3e-4 if form in (".3f", ".4g") else 3e-5)
    assert abs(found / rate - 1) <= recording.rate_error
    assert form == ".4g" or bool(recording.warnings) == (form == ".3f")
    assert_array_equal(values(recording), [X])


def stalled():
    stamps = ROW / 1000
    stamps[1000:1400] = stamps[1400]
    return stamps


JITTER = {
    "slight": (ROW + noise().uniform(-0.1, 0.1, N)) / 1000,
    "uniform": (ROW + noise().uniform(-0.45, 0.45, N)) / 1000,
    "normal": (ROW + noise().normal(0, 0.3, N)) / 1000,
    "late": np.maximum.accumulate(ROW + noise().exponential(3, N)) / 1000,
    "adding up": np.cumsum(noise().normal(1, 0.1, N)) / 1000,
    "packets": ROW // 20 * 20 / 1000,
    "uneven packets": (ROW // 20 * 20 + noise().uniform(0, 9, N // 20).repeat(20)) / 1000,
    "back-dated packets": (ROW + noise(15).uniform(0, 8, N // 8).repeat(8)) / 1000,
    "whole seconds": ROW // 1000 * 1.0,
    "a stall": stalled(),
}


@pytest.mark.parametrize("kind", JITTER)
def test_jittery_stamps_keep_every_row_and_say_so(tmp_path, kind):
    recording = timed(tmp_path, JITTER[kind])
    rough = {"whole seconds": 0.15, "a stall": 0.03}
    assert recording.channels[0].rate == pytest.approx(1000, rel=rough.get(kind, 0.004))
    assert "Every row is kept" in recording.warnings[0]
    assert_array_equal(values(recording), [X])


@given(
    st.lists(st.tuples(st.integers(2, N - 300), st.integers(1, 200)), min_size=1, max_size=6),
    st.sampled_from([(1000, ".3f"), (2000, ".4f"), (1925.926, ".4f"), (2048, ".6f")]),
    st.integers(1, N - 1),
)
def test_lost_rows_become_gaps_and_later_samples_keep_their_times(tmp_path, losses, clock, cut):
    (rate, form), kept = clock, np.ones(N, bool)
    for start, count in losses:
        kept[start : start + count] = False
    recording = timed(tmp_path, printed(ROW[kept] / rate, form), signal=X[kept])
    assert recording.channels[0].rate == pytest.approx(rate, rel=1e-4)
    assert f"{N - kept.sum()} missing samples" in recording.warnings[0]
    halves = [recording.stretch([0], *edges)().values[0] for edges in [(0, cut), (cut, N)]]
    assert_array_equal(np.concatenate(halves), np.where(kept, X, np.nan))


def test_many_single_lost_rows_are_gaps(tmp_path):
    kept = noise().random(N) > 0.03
    kept[[0, -1]] = True
    recording = timed(tmp_path, ROW[kept] / 1000, signal=X[kept])
    assert_array_equal(values(recording), [np.where(kept, X, np.nan)])


@pytest.mark.parametrize(
    "kind", ["slight", "uniform", "normal", "late", "packets", "uneven packets"]
)
def test_a_jump_is_found_among_jitter(kind):
    timing = time_axis(JITTER[kind] + 0.5 * (ROW >= 1700), where="x")
    ((row, sample),) = timing.jumps
    assert (row, sample) == (1700, pytest.approx(2200, abs=3))
    assert timing.rate == pytest.approx(1000, rel=0.002)


def test_stamps_surveyed_in_pieces_give_the_same_gaps(monkeypatch):
    monkeypatch.setattr(time_grid, "_PIECE", 500)
    monkeypatch.setattr(time_grid, "_OVERLAP", 100)
    monkeypatch.setattr(time_grid, "_KEPT", 300)
    samples = ROW + 7 * (ROW >= 500) + 30 * (ROW >= 1499)
    timing = time_axis(samples / 2048, where="x")
    assert (timing.rate, timing.jumps, timing.length) == (2048, ((500, 507), (1499, 1536)), N + 37)


def swapped(row):
    order = ROW.copy()
    order[[row, row + 1]] = row + 1, row
    return order / 1000


@pytest.mark.parametrize(
    "stamps, message",
    [
        (swapped(5), "line 8.*backwards"),
        (swapped(1301), "line 1304.*backwards"),
        (ROW % 2000 / 1000, "line 2002.*backwards"),
        (ROW[::-1] / 1000, "backwards"),
        (noise().permutation(N) / 1000, "backwards"),
        (np.cumsum(np.where(ROW < 1500, 1, 2)) / 1000, "uneven"),
        (np.cumsum(np.where(ROW < 1000, 2, 1)) / 1000, "uneven"),
        (np.cumsum(np.where(ROW < 2900, 1, 2)) / 1000, "uneven"),
        (np.cumsum(np.where(ROW < 1500, 1, 1.05)) / 1000, "uneven"),
        (np.cumsum(noise().exponential(1, N)) / 1000, "uneven"),
        (np.cumsum(noise().uniform(0.2, 1.8, N)) / 1000, "uneven"),
        (ROW / 1000 + 1e7 * (ROW >= 99), "line 101.*limit"),
        (ROW / 1000 + 1e9 * (ROW == N - 1), "limit"),
        (0 * ROW, "do not rise.*sampling_rate="),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_time_that_no_grid_fits_is_refused(tmp_path, stamps, message):
    with pytest.raises(EmgError, match=message):
        values(timed(tmp_path, stamps))


def test_a_repeated_stamp_that_opening_missed_is_told_on_reading(tmp_path):
    recording = timed(tmp_path, np.where(ROW == 1301, 1300, ROW) / 1000)
    with pytest.warns(EmgWarning, match="line 1303"):
        assert_array_equal(values(recording), [X])


def test_rows_without_a_stamp_keep_their_places(tmp_path):
    recording = timed(tmp_path, [row / 1000 if row % 10 == 0 else "" for row in ROW])
    assert recording.channels[0].rate == 1000
    assert_array_equal(values(recording), [X])


def test_time_without_a_unit_is_refused_until_the_rate_settles_it(tmp_path):
    with pytest.raises(EmgError, match="sampling_rate=250 if they are milliseconds"):
        timed(tmp_path, 4 * ROW)
    assert timed(tmp_path, 4 * ROW, rate=250).channels[0].rate == 250
    assert timed(tmp_path, 4 * ROW, above=["fs = 250"]).channels[0].rate == 250


def test_a_time_column_that_counts_rows_leaves_the_rate_to_the_user(tmp_path):
    recording = timed(tmp_path, ROW, rate=2048)
    assert (names(recording), recording.channels[0].rate) == (["a"], None)


def test_stamps_that_do_not_rise_are_passed_over_once_the_rate_is_given(tmp_path):
    recording = timed(tmp_path, ["1.7E+12"] * N, rate=500)
    assert "not used" in recording.warnings[0]
    assert_array_equal(values(recording), [X])


@pytest.mark.parametrize(
    "line",
    [
        "# Sampling Rate (Hz):= 2000.00",
        "Sample rate,2000",
        "sampling_frequency: 2 kHz",
        "% fs=2000",
        "Frequency\t2000 Hz",
        "Sampling rate: 2,000 Hz",
        "Subject 4, sampled at 2000 Hz",
        "Sampling interval: 0.5 ms",
    ],
)
def test_a_rate_in_the_header_is_used(tmp_path, line):
    recording = opened(tmp_path, [line, "a,b", *lines(X, X)])
    assert (names(recording), recording.channels[0].rate) == (["a", "b"], 2000)


@pytest.mark.parametrize(
    "line", ["Notch frequency: 50 Hz", "Camera frame rate: 100", "Heart rate 70"]
)
def test_other_frequencies_are_not_the_rate(tmp_path, line):
    assert opened(tmp_path, [line, "a,b", *lines(X, X)]).channels[0].rate is None


def test_a_header_that_contradicts_the_stamps_needs_the_users_word(tmp_path):
    conflicted = partial(timed, tmp_path, ROW / 1000, above=["Sampling rate: 2000"])
    with pytest.raises(EmgError, match="sampling_rate=2000 or sampling_rate=1000"):
        conflicted()
    assert [conflicted(rate=rate).channels[0].rate for rate in (1000, 2000)] == [1000, 2000]


def test_a_counter_that_skips_is_told(tmp_path):
    recording = timed(tmp_path, (ROW + 3 * (ROW >= 70)) % 256, "Sample Index")
    with pytest.warns(EmgWarning, match="line 72.*skips 3 rows"):
        assert_array_equal(values(recording), [X])


def test_columns_of_numbers_are_understood_as_text_is(tmp_path):
    kept = (ROW < 100) | (ROW >= 110)
    table = np.array([ROW, ROW / 2, X, ROW % 2])[:, kept]
    (tmp_path / "x").touch()
    recording = open_columns(
        File.at(tmp_path / "x"),
        "table",
        ["index", "Time (ms)", "a (mV)", "mask_a"],
        N - 10,
        lambda columns, start, stop: table[columns, start:stop],
        None,
    )
    (channel,) = recording.channels
    assert (channel.name, channel.unit, channel.rate, channel.length) == ("a", "mV", 2000, N)
    samples = recording.stretch([0], 0, N)()
    assert_array_equal(samples.values, [np.where(kept, X, np.nan)])
    assert_array_equal(samples.valid, [kept & (ROW % 2 == 1)])


def test_the_users_rate_settles_that_of_a_jittery_clock(tmp_path):
    assert timed(tmp_path, JITTER["late"] * 1.003, rate=1000).channels[0].rate == 1000
    assert timed(tmp_path, ROW / 997, rate=1000).channels[0].rate == 997


def test_an_unnamed_last_column_of_epoch_stamps_is_time(tmp_path):
    recording = opened(tmp_path, lines(X, EPOCH * 1000 + ROW))
    assert [channel.rate for channel in recording.channels] == [1000]
