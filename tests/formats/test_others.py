"""BIOPAC, BrainVision, WAV, WFDB and Parquet."""

import datetime as dt

import bioread
import numpy as np
import pandas as pd
import polars as pl
import pybv
import pytest
import soundfile
import wfdb
from scipy.io import wavfile

import emgxr
from emgxr.errors import EmgError, EmgWarning
from emgxr.formats.binary import biopac
from tests.formats.test_support import names, noise, opened, values, write_acq


def counts(*shape, seed=0):
    return (noise(*shape, seed=seed) * 300).astype("<i2")


def test_biopac_channels_at_several_rates_may_end_at_different_times(tmp_path, monkeypatch):
    monkeypatch.setattr(biopac, "BATCH_BYTES", 1000)
    channels = [("EMG", 1, counts(1003)), ("EDA", 8, noise(120)), ("ECG", 2, counts(505, seed=1))]
    path = write_acq(tmp_path / "a.acq", channels, [(0, "Segment 1"), (250, "grip")])
    recording = opened(path)
    assert [(c.name, c.rate) for c in recording.channels] == [
        ("EMG", 1000),
        ("EDA", 125),
        ("ECG", 500),
    ]
    expected = [channels[0][2] * 0.5 + 1, channels[1][2], channels[2][2] * 0.5 + 1]
    for k, theirs in enumerate(bioread.read(str(path)).channels):
        np.testing.assert_array_equal(values(recording, [k])[0], expected[k])
        np.testing.assert_array_equal(theirs.data, expected[k])
    assert recording.events() == [(0, 0, "Segment 1"), (0.25, 0, "grip")]
    assert not recording.warnings


def test_biopac_segments_are_mentioned(tmp_path):
    path = write_acq(tmp_path / "a.acq", [("EMG", 1, counts(900))], [(400, "Segment 2")])
    with pytest.warns(EmgWarning, match="2 segments.*0.4 s"):
        emgxr.open_study(path)


def write_brainvision(folder, data, **options):
    labels = ["TA, left", "SOL"][: len(data)]
    pybv.write_brainvision(
        data=data * 1e-6, sfreq=1200, ch_names=labels, fname_base="a", folder_out=folder, **options
    )
    return folder / "a.vhdr"


def edit(path, *pairs):
    text = path.read_text(encoding="utf-8")
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize("fmt", ["binary_float32", "binary_int16"])
def test_brainvision_is_what_pybv_wrote(tmp_path, fmt):
    events = [
        {"onset": 600, "duration": 300, "description": 7},
        {"onset": 0, "description": "go", "type": "Comment"},
    ]
    data = noise(2, 1000) * 100
    recording = opened(write_brainvision(tmp_path, data, fmt=fmt, events=events))
    assert [(c.name, c.rate, c.unit) for c in recording.channels] == [
        ("TA, left", 1200, "µV"),
        ("SOL", 1200, "µV"),
    ]
    np.testing.assert_allclose(values(recording), data, atol=0.1 if "int" in fmt else 1e-4)
    assert recording.events() == [(0, 0, "go"), (0.5, 0.25, "S  7")]
    assert recording.companions == ("a.eeg", "a.vmrk")


def test_brainvision_may_store_each_channel_whole_with_the_high_byte_first(tmp_path):
    path = write_brainvision(tmp_path, noise(2, 100), fmt="binary_int16")
    edit(path, ("=MULTIPLEXED\n", "=VECTORIZED\n"), ("=INT_16", "=INT_16\nUseBigEndianOrder=YES"))
    path.with_suffix(".eeg").write_bytes(counts(2, 100).astype(">i2").tobytes())
    np.testing.assert_allclose(values(opened(path)), counts(2, 100) * 0.1)


@pytest.mark.parametrize("by_channel", [False, True])
def test_brainvision_may_store_text_with_decimal_commas(tmp_path, by_channel):
    data, path = noise(2, 100).round(3), write_brainvision(tmp_path, noise(2, 100), resolution=1)
    told = (
        f"[ASCII Infos]\nDecimalSymbol=,\nSkipLines={+(not by_channel)}\nSkipColumns={+by_channel}"
    )
    order = "=VECTORIZED\n" if by_channel else "=MULTIPLEXED\n"
    edit(path, ("=BINARY", "=ASCII"), ("[Binary Infos]", told), ("=MULTIPLEXED\n", order))
    rows = [["name", *row] for row in data] if by_channel else [["TA", "SOL"], *data.T]
    text = "\r\n".join(" ".join(map(str, row)) for row in rows)
    path.with_suffix(".eeg").write_bytes(text.replace(".", ",").encode())
    np.testing.assert_array_equal(values(opened(path)), data)


def test_renamed_brainvision_files_are_found_unless_the_old_ones_are_there_too(tmp_path):
    write_brainvision(tmp_path, noise(2, 1000))
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_stem("P1"))
    study = emgxr.open_study(tmp_path)
    np.testing.assert_allclose(study.signal.sel(participant="P1"), noise(2, 1000), atol=1e-6)
    write_brainvision(tmp_path, noise(2, 1000, seed=1))
    with pytest.raises(EmgError, match=r'P1\.vhdr: its header names "a\.eeg", but "P1\.eeg"'):
        emgxr.open_study(tmp_path)


def test_brainvision_says_which_of_its_files_is_missing(tmp_path):
    path = write_brainvision(tmp_path, noise(2, 100))
    path.with_suffix(".vmrk").unlink()
    assert "a.vmrk" in opened(path).warnings[0]
    path.with_suffix(".eeg").unlink()
    with pytest.raises(EmgError, match=r'"a\.eeg", which is not beside it'):
        opened(path)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4", "f8"])
def test_wav_keeps_the_counts_that_scipy_wrote(tmp_path, dtype):
    data = (noise(500, 3) * 20 + 128).astype(dtype)
    wavfile.write(tmp_path / "a.wav", 4000, data)
    recording = opened(tmp_path / "a.wav")
    assert (names(recording), recording.channels[0].rate) == (["1", "2", "3"], 4000)
    np.testing.assert_array_equal(values(recording), data.T - (128.0 if dtype == "u1" else 0))


@pytest.mark.parametrize("container", ["WAVEX", "RF64"])
def test_wav_of_24_bits_keeps_its_counts(tmp_path, container):
    data = counts(500, 2).astype("i4") * 1001
    soundfile.write(tmp_path / "a.wav", data * 256, 4000, "PCM_24", format=container)
    np.testing.assert_array_equal(values(opened(tmp_path / "a.wav")), data.T)


def test_a_wav_that_was_never_closed_is_read_to_its_end_or_refused(tmp_path):
    path = tmp_path / "a.wav"
    wavfile.write(path, 1000, counts(3000))
    data = path.read_bytes()
    path.write_bytes(data[:40] + b"\xff" * 4 + data[44:])
    np.testing.assert_array_equal(values(opened(path))[0], counts(3000))
    path.write_bytes(data[:40] + bytes(4) + data[44:])
    with pytest.raises(EmgError, match="never closed"):
        opened(path)


def test_spike_recorders_markers_are_events(tmp_path):
    wavfile.write(tmp_path / "a.wav", 1000, counts(3000))
    (tmp_path / "a-events.txt").write_bytes(b"# Marker ID,\tTime (in s)\r\n2,\t1.5\r\n1,\t0.25\r\n")
    assert opened(tmp_path / "a.wav").events() == [(0.25, 0, "1"), (1.5, 0, "2")]
    assert emgxr.open_study(tmp_path).source.values.tolist() == ["a.wav"]


def write_wfdb(folder, digital, name="a", fmt="16", **options):
    count = len(digital)
    options = options or {"d_signal": digital.T.astype(int)}
    wfdb.wrsamp(
        name, 1000, ["mV"] * count, ["EMG left", "EMG right"][:count], fmt=[fmt] * count,
        adc_gain=[50.0] * count, baseline=[10] * count, write_dir=str(folder), **options,
    )  # fmt: skip
    return folder / f"{name}.hea"


@pytest.mark.parametrize(
    ("fmt", "invalid"), [("16", -(2**15)), ("212", -(2**11)), ("516", -(2**15))]
)
def test_wfdb_is_calibrated_and_its_invalid_samples_are_nan(tmp_path, fmt, invalid):
    digital = counts(2, 501)
    expected = (digital - 10) / 50
    digital[1, 7], expected[1, 7] = invalid, np.nan
    recording = opened(write_wfdb(tmp_path, digital, fmt=fmt))
    assert (names(recording), recording.companions) == (["EMG left", "EMG right"], ("a.dat",))
    np.testing.assert_array_equal(values(recording), expected)


def test_wfdb_signals_keep_their_own_rates(tmp_path):
    digital = [counts(1200).astype(int), counts(300).astype(int)]
    recording = opened(write_wfdb(tmp_path, digital, e_d_signal=digital, samps_per_frame=[4, 1]))
    assert [(c.rate, c.length) for c in recording.channels] == [(4000, 1200), (1000, 300)]
    np.testing.assert_array_equal(values(recording, [0])[0], (digital[0] - 10) / 50)


def test_wfdb_keeps_a_micro_sign_and_assumes_no_rate(tmp_path):
    path = edit(write_wfdb(tmp_path, counts(1, 600)), ("/mV", "/µV"), ("a 1 1000 600", "a 1"))
    recording = opened(path)
    assert (recording.channels[0].unit, recording.channels[0].rate) == ("µV", None)
    np.testing.assert_array_equal(values(recording), (counts(1, 600) - 10) / 50)


@pytest.mark.parametrize("gap", [0, 100])
def test_wfdb_segments_are_one_recording(tmp_path, gap):
    for k in (1, 2):
        write_wfdb(tmp_path, counts(2, 300, seed=k), f"s{k}")
    signals = "".join(f"~ 0 50/mV 16 0 0 0 0 EMG {side}\n" for side in ("left", "right"))
    lines = f"a/4 2 1000 700\nall 0\ns1 300\n~ {gap}\n" if gap else "a/2 2 1000 600\ns1 300\n"
    (tmp_path / "a.hea").write_text(lines + "s2 300\n")
    if gap:
        (tmp_path / "all.hea").write_text("all 2 1000 0\n" + signals)
    digital = np.hstack([counts(2, 300, seed=1), np.full((2, gap), np.nan), counts(2, 300, seed=2)])
    study = emgxr.open_study(tmp_path, chunks=70)
    np.testing.assert_array_equal(study.signal.sel(participant="a"), (digital - 10) / 50)


def test_wfdb_annotations_are_events(tmp_path):
    path = write_wfdb(tmp_path, counts(1, 600))
    wfdb.wrann(
        "a", "atr", np.array([100, 450]), ["N", '"'], aux_note=["", "grip"], write_dir=str(tmp_path)
    )
    assert opened(path).events() == [(0.1, 0, "N"), (0.45, 0, "grip")]


def test_parquet_has_time_text_and_missing_values_like_any_table(tmp_path):
    data = noise(2, 900)
    table = pl.DataFrame(
        {"time": 5 + np.arange(900) / 2000, "^.*$": data[0], "EMG": data[1], "who": "P1"}
    )
    table[4, "EMG"], table[5, "EMG"], data[1, 4:6] = None, np.inf, np.nan
    table.write_parquet(tmp_path / "[a].parquet", row_group_size=128)
    recording = opened(tmp_path / "[a].parquet")
    assert (names(recording), recording.channels[0].rate, recording.start) == (
        ["^.*$", "EMG"],
        2000,
        5,
    )
    np.testing.assert_array_equal(values(recording), data)


@pytest.mark.parametrize("origin", [dt.datetime(2024, 5, 1, tzinfo=dt.UTC), dt.timedelta()])
def test_parquet_takes_its_time_from_a_pandas_index(tmp_path, origin):
    pytest.importorskip("pyarrow")
    index = origin + pd.to_timedelta(np.arange(900) * 500, "us")
    pd.DataFrame({"TA": noise(900)}, index=index).to_parquet(tmp_path / "a.parquet")
    recording = opened(tmp_path / "a.parquet")
    assert [(c.name, c.rate, c.length) for c in recording.channels] == [("TA", 2000, 900)]
