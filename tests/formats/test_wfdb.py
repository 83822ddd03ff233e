"""WFDB, as its own library writes it."""

import numpy as np
import pytest
import wfdb

import emgxr
from emgxr.errors import EmgError
from tests.formats.test_support import counts, edit, names, opened, values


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


def test_an_absent_segment_of_a_fixed_layout_is_nan(tmp_path):
    for k in (1, 2):
        write_wfdb(tmp_path, counts(2, 300, seed=k), f"s{k}")
    (tmp_path / "a.hea").write_text("a/4 2 1000 750\n~ 50\ns1 300\n~ 100\ns2 300\n")
    gap = np.full((2, 50), np.nan)
    digital = np.hstack([gap, counts(2, 300, seed=1), gap, gap, counts(2, 300, seed=2)])
    np.testing.assert_array_equal(values(opened(tmp_path / "a.hea")), (digital - 10) / 50)


def test_a_segment_may_have_only_some_of_the_signals(tmp_path):
    write_wfdb(tmp_path, counts(2, 300), "s1")
    edit(write_wfdb(tmp_path, counts(1, 200, seed=2), "s2"), ("left", "right"))
    signals = "".join(f"~ 0 50/mV 16 0 0 0 0 EMG {side}\n" for side in ("left", "right"))
    (tmp_path / "all.hea").write_text("all 2 1000 0\n" + signals)
    (tmp_path / "a.hea").write_text("a/3 2 1000 500\nall 0\ns1 300\ns2 200\n")
    digital = np.hstack([counts(2, 300), np.r_[np.full((1, 200), np.nan), counts(1, 200, seed=2)]])
    np.testing.assert_array_equal(values(opened(tmp_path / "a.hea")), (digital - 10) / 50)


@pytest.mark.parametrize("fmt", ["16", "212", "516"])
def test_a_length_of_zero_is_not_stated_and_too_great_a_one_is_refused(tmp_path, fmt):
    path = edit(write_wfdb(tmp_path, counts(2, 600), fmt=fmt), ("1000 600", "1000 0"))
    np.testing.assert_array_equal(values(opened(path)), (counts(2, 600) - 10) / 50)
    with pytest.raises(EmgError, match=r"^a\.dat: .*cut short"):
        opened(edit(path, ("1000 0", "1000 3000000000000")))


def test_wfdb_annotations_are_events(tmp_path):
    path = write_wfdb(tmp_path, counts(1, 600))
    wfdb.wrann(
        "a", "atr", np.array([100, 450]), ["N", '"'], aux_note=["", "grip"], write_dir=str(tmp_path)
    )
    assert opened(path).events() == [(0.1, 0, "N"), (0.45, 0, "grip")]
