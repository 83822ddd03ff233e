"""EDF, EDF+ and BDF. pyedflib, which the reader does not use, writes and reads them for us."""

import numpy as np
import pyedflib
import pytest
from pyedflib import highlevel

import emgxr
from emgxr.errors import EmgError, EmgWarning
from emgxr.formats.binary import frames
from emgxr.formats.recording import NotARecordingError
from tests.formats.test_support import names, noise, opened, values


def write(path, signals, labels, rates=None, annotations=(), plus=True, **fields):
    top = 2**23 if path.suffix == ".bdf" else 2**15
    limits = {"physical_min": -7.5, "physical_max": 10, "digital_min": -top, "digital_max": top - 1}
    headers = [
        highlevel.make_signal_header(label, "mV", rate) | limits | fields.get(label, {})
        for label, rate in zip(labels, rates or [500] * len(labels), strict=True)
    ]
    kind = {".edf": pyedflib.FILETYPE_EDF, ".bdf": pyedflib.FILETYPE_BDF}[path.suffix] + plus
    with pyedflib.EdfWriter(str(path), len(labels), kind) as writer:
        writer.setSignalHeaders(headers)
        writer.writeSamples([np.array(signal, float) for signal in signals])
        for annotation in annotations:
            writer.writeAnnotation(*annotation)
    return path


def replaced(path, *pairs):
    data = path.read_bytes()
    for old, new in pairs:
        assert old in data
        assert len(old) == len(new)
        data = data.replace(old, new, 1)
    path.write_bytes(data)
    return path


def patched(path, at, text):
    data = path.read_bytes()
    path.write_bytes(data[:at] + text.ljust(8) + data[at + 8 :])
    return path


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
@pytest.mark.parametrize("plus", [False, True])
def test_values_and_rates_are_those_that_pyedflib_reads(tmp_path, monkeypatch, name, plus):
    monkeypatch.setattr(frames, "BATCH_BYTES", 5000)
    signals = [noise(2500), noise(250, seed=1), noise(2500, seed=2)]
    path = write(tmp_path / name, signals, ["TA", "knee", "SOL"], [500, 50, 500], plus=plus)
    expected = highlevel.read_edf(str(path))[0]
    recording = opened(path)
    assert recording.format == name[2:].upper() + "+" * plus
    assert [(c.name, c.rate, c.unit) for c in recording.channels] == [
        ("TA", 500, "mV"),
        ("knee", 50, "mV"),
        ("SOL", 500, "mV"),
    ]
    np.testing.assert_allclose(values(recording, [0, 2]), [expected[0], expected[2]], atol=1e-12)
    np.testing.assert_allclose(values(recording, [1]), [expected[1]], atol=1e-12)


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_annotations_are_events_in_order(tmp_path, name):
    marks = [(2.5, 0.25, "Lächeln"), (0.125, -1, "go")]
    path = write(tmp_path / name, noise(1, 2000), ["EMG"], annotations=marks)
    assert opened(path).events() == [(0.125, 0, "go"), (2.5, 0.25, "Lächeln")]


def discontinuous(tmp_path, *onsets):
    path = write(tmp_path / "a.edf", noise(1, 2000), ["EMG"], annotations=[(8.5, -1, "late")])
    stored = highlevel.read_edf(str(path))[0][0]
    data = bytearray(path.read_bytes().replace(b"EDF+C", b"EDF+D"))
    size = (len(data) - 768) // 4
    for k, onset in enumerate(onsets):
        text = f"+{onset}\x14\x14\0" + "+8.5\x14late\x14\0" * (k == 0)
        data[768 + k * size + 1000 : 768 + (k + 1) * size] = text.encode().ljust(size - 1000, b"\0")
    path.write_bytes(data)
    return path, stored


def test_a_discontinuous_file_has_nan_in_its_gaps(tmp_path):
    path, stored = discontinuous(tmp_path, 0.25, 1.25, 7.75, 8.75)
    expected = np.r_[stored[:1000], np.full(2750, np.nan), stored[1000:]]
    recording = opened(path)
    np.testing.assert_allclose(values(recording)[0], expected, atol=1e-12)
    assert (recording.start, recording.events()) == (0.25, [(8.25, 0, "late")])
    with pytest.warns(EmgWarning, match="1 gap, 5.5 s in all, the first at 2 s"):
        study = emgxr.open_study(path, chunks=700)
    np.testing.assert_allclose(study.signal.values.ravel(), expected, atol=1e-12)


def test_rounded_onsets_make_no_gaps(tmp_path):
    recording = opened(discontinuous(tmp_path, 0, 1.002, 2.0, 3.002)[0])
    assert (recording.channels[0].length, recording.warnings) == (2000, ())


@pytest.mark.parametrize(("last", "cause"), [(1, "overlaps"), (10**12, "clock was reset")])
def test_impossible_onsets_are_refused(tmp_path, last, cause):
    with pytest.raises(EmgError, match=cause):
        opened(discontinuous(tmp_path, 0, 1, 2, last)[0])


def test_biosemi_triggers_are_changes_in_the_low_16_bits(tmp_path):
    status = np.full(1000, 0x100000 - 2**23)
    status[100:150] += 7
    status[150:160] += 300
    status[500:] += 0x10000
    whole = {"physical_min": -(2**23), "physical_max": 2**23 - 1, "dimension": "Boolean"}
    path = write(tmp_path / "a.bdf", [noise(1000), status], ["EXG1", "Status"], Status=whole)
    recording = opened(path)
    assert [channel.emg for channel in recording.channels] == [None, False]
    assert recording.events() == [(0.2, 0.1, "7"), (0.3, 0.02, "300")]


@pytest.mark.parametrize("idle", [0, 0xFF00, 255])
def test_lines_that_switch_a_sample_apart_give_one_event(tmp_path, idle):
    codes = np.zeros(2500, int)
    codes[500], codes[501:510], codes[1500:1510], codes[1510] = 1, 3, 3, 2
    status = np.where(codes, codes | idle & 0xFF00, idle)
    if idle == 255:  # Such a port pulls its lines down.
        status[500], status[1510] = 0b01111111, 0b00000111
    whole = {"physical_min": -(2**23), "physical_max": 2**23 - 1, "dimension": "Boolean"}
    path = write(tmp_path / "a.bdf", [noise(2500), status], ["EXG1", "Status"], Status=whole)
    assert [(event.onset, event.label) for event in opened(path).events()] == [(1, "3"), (3, "3")]


def test_a_calibrated_trigger_channel_gives_its_physical_codes(tmp_path):
    codes = np.repeat([0, 5, 0, 200], 250)
    own = {"physical_min": 0, "physical_max": 255, "dimension": ""}
    path = write(tmp_path / "a.edf", [noise(1000), codes], ["TA", "Trigger"], Trigger=own)
    assert opened(path).events() == [(0.5, 0.5, "5"), (1.5, 0.5, "200")]


def test_transducers_mark_emg_and_repeated_labels_stay_apart(tmp_path):
    kinds = {"a": {"transducer": "EMG sensor"}, "b": {"transducer": "ACC sensor"}}
    recording = opened(write(tmp_path / "a.edf", noise(4, 500), ["a", "b", "a", ""], **kinds))
    assert names(recording) == ["a", "b", "a_2", "4"]
    assert [channel.emg for channel in recording.channels] == [True, False, True, None]


@pytest.mark.parametrize("micro", [b"\xb5V ", b"\xc2\xb5V"])
def test_headers_may_bend_the_standard(tmp_path, micro):
    path = write(tmp_path / "a.edf", noise(1, 1000), ["EMG"], plus=False)
    expected = highlevel.read_edf(str(path))[0]
    replaced(path, (b"mV ", micro), (b"-7.5  ", b"-7,5\0\0"), (b"-32768  ", b"-32768.0"))
    recording = opened(patched(path, 236, b"-1"))
    assert recording.channels[0].unit == "µV"
    np.testing.assert_allclose(values(recording), expected, atol=1e-12)


def test_a_bdf_with_the_extension_of_edf_is_read_as_bdf(tmp_path):
    path = write(tmp_path / "a.bdf", noise(1, 1000), ["EMG"]).rename(tmp_path / "a.edf")
    np.testing.assert_allclose(values(opened(path)), noise(1, 1000), atol=1e-5)


def test_an_empty_range_gives_counts_without_a_unit(tmp_path):
    path = write(tmp_path / "a.edf", noise(1, 500), ["EMG"], plus=False)
    counts = highlevel.read_edf(str(path), digital=True)[0]
    recording = opened(replaced(path, (b"-7.5", b"10  ")))
    assert recording.channels[0].unit is None
    assert "raw counts" in recording.warnings[0]
    np.testing.assert_array_equal(values(recording), counts)


def test_records_beyond_the_headers_count_are_mentioned(tmp_path):
    recording = opened(patched(write(tmp_path / "a.edf", noise(1, 1500), ["EMG"]), 236, b"2"))
    assert recording.channels[0].length == 1000
    assert "were not read" in recording.warnings[0]


def test_a_file_of_annotations_alone_is_no_recording(tmp_path):
    with pyedflib.EdfWriter(str(tmp_path / "a.edf"), 0) as writer:
        writer.writeAnnotation(1, 30, "Sleep stage W")
    with pytest.raises(NotARecordingError):
        opened(tmp_path / "a.edf")
