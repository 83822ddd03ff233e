"""Kinds of file that labs, scripts and spreadsheets write, opened as a user would."""

import json
import struct
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

import emgxr
from emgxr.errors import EmgError, EmgWarning
from tests.formats.text_helpers import ROWS, SIGNAL, TIME, N, lines

A, B = SIGNAL
ROW = np.arange(N)
COUNTS = np.random.default_rng(1).integers(300, 700, (3, N))


def load(folder, content, name="x.csv", **options):
    text = content if isinstance(content, str) else "\n".join(content) + "\n"
    (folder / name).write_text(text, encoding="utf-8")
    return emgxr.open_study(folder / name, **options).compute().isel(participant=0)


def load_noting(message, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = load(*args, **options)
    assert any(message in str(warning.message) for warning in caught)
    return study


def rate_of(study):
    return pytest.approx(1 / float(study.time[1]), rel=1e-6)


@pytest.mark.parametrize(
    ("head", "rate"),
    [
        ("Sampling rate: 10 000 Hz", 10_000),
        ("Recorded at 2000 Hz", 2000),
        ("1000.000000,Hz", 1000),
        ("Subject: 1, Rate: 2000 Hz", 2000),
        ("Video sampling rate: 100\nEMG sampling rate: 2000", 2000),
        ("Frequency: 20-450 Hz\nfs=1000", 1000),
        ("Sampling rate: 50 Hz", 50),
    ],
)
def test_a_rate_in_the_header_is_used(tmp_path, head, rate):
    assert rate_of(load(tmp_path, [head, "a,b", *lines(A, B)])) == rate


@pytest.mark.parametrize(
    "head",
    [
        "Frequency: 100-450 Hz",
        "Frequency: 50 Hz",
        "Sampling rate: 10.000 Hz",
        "Video sampling rate: 100",
        "Type: Butterworth, Frequency: 450",
    ],
)
def test_other_frequencies_are_not_the_rate(tmp_path, head):
    with pytest.raises(EmgError, match="sampling_rate="):
        load(tmp_path, [head, "a,b", *lines(A, B)])


@pytest.mark.parametrize("index", [False, True])
def test_pandas_default_names_over_counts_are_no_sample(tmp_path, index):
    text = pd.DataFrame(COUNTS.T).iloc[77:].to_csv(index=index, lineterminator="\n")
    assert_array_equal(load(tmp_path, text, sampling_rate=1000).signal, COUNTS[:, 77:])


def test_a_lone_zero_over_one_column_may_be_its_name(tmp_path):
    study = load_noting("pandas", tmp_path, ["0", *map(str, A)], sampling_rate=1000)
    assert_array_equal(study.signal, [[0, *A]])


@pytest.mark.parametrize(("separator", "scale"), [(";", 50), ("\t", 2)])
def test_points_that_may_mark_thousands_are_reported(tmp_path, separator, scale):
    cells = [f"{count:,}".replace(",", ".") for count in scale * COUNTS[0]]
    content = [f"a{separator}b", *lines(cells, COUNTS[1], separator=separator)]
    with pytest.warns(EmgWarning, match="Every point"):
        load(tmp_path, content, sampling_rate=1000)


@pytest.mark.parametrize(("column", "end"), [(COUNTS[0], "39"), (A, "-0")])
def test_a_last_number_that_looks_cut_is_reported(tmp_path, column, end):
    text = "\n".join(["Time,a", *lines(TIME, column), f"{N / 1000},{end}"])
    assert load_noting("no line end", tmp_path, text).sizes["time"] == N + 1
    assert load(tmp_path, text + "\n").sizes["time"] == N + 1


def test_three_rows_under_many_remarks_are_a_recording(tmp_path):
    content = [*(f"# Remark {n}: none" for n in "abcdef"), "a,b", *lines(A[:3], B[:3])]
    assert_array_equal(load(tmp_path, content, sampling_rate=1000).signal, SIGNAL[:, :3])


def test_a_column_of_numbers_and_text_is_not_dropped_in_silence(tmp_path):
    load_noting('"b" mixes', tmp_path, ["Time,a,b", *(f"{row} mV" for row in ROWS)])


@pytest.mark.parametrize(
    "content",
    [
        ["Time,a,b,Day", *(f"{row},02.01.2024" for row in ROWS)],
        ["Datum;Zeit;a;b"] + [f"2.1.24;{row.replace(',', ';').replace('.', ',')}" for row in ROWS],
    ],
)
def test_a_column_of_dotted_dates_is_text(tmp_path, content):
    assert_array_equal(load(tmp_path, content).signal, SIGNAL)


def test_numbered_names_between_single_spaces(tmp_path):
    study = load(tmp_path, ["Time EMG 1 EMG 2", *lines(TIME, A, B, separator=" ")])
    assert study.channel.values.tolist() == ["EMG 1", "EMG 2"]


def test_time_in_a_spreadsheets_days(tmp_path):
    assert rate_of(load(tmp_path, ["Time,a", *lines(0.5 + TIME / 86_400, A)])) == 1000


def test_time_under_an_unknown_name_need_not_begin_at_zero(tmp_path):
    study = load(tmp_path, ["Laika,a", *lines((TIME + 5).round(3), A)])
    assert (rate_of(study), study.sizes["channel"], study.start) == (1000, 1, 5)


def test_stamps_that_may_be_the_milliseconds_of_needle_emg_are_reported(tmp_path):
    load_noting("sampling_rate=20000", tmp_path, ["Time,a", *lines((ROW / 20).round(2), A)])


def test_a_contradiction_names_the_rate_in_the_likely_unit(tmp_path):
    with pytest.raises(EmgError, match="gives 500 Hz"):
        load(tmp_path, ["Time,a", *lines(2 * ROW, A)], sampling_rate=1000)


def test_a_frame_counter_that_skips_is_reported(tmp_path):
    content = ["Frame,a", *lines(ROW + 9 * (ROW > 90), A)]
    load_noting("skips 9 rows", tmp_path, content, sampling_rate=1000)


def test_a_workbook_that_begins_at_midnight(tmp_path):
    pytest.importorskip("python_calamine")
    pytest.importorskip("openpyxl")
    time = pd.date_range("2024-01-01", periods=N, freq="ms")
    pd.DataFrame({"Time": time, "a": A}).to_excel(tmp_path / "x.xlsx", index=False)
    study = emgxr.open_study(tmp_path / "x.xlsx")
    assert (rate_of(study), study.signal.values.ravel().tolist()) == (1000, A.tolist())


@pytest.mark.parametrize(("separator", "count"), [(",", 1), (",", 2), (" ", 2), ("\t", 3)])
def test_arduinos_serial_monitor(tmp_path, separator, count):
    rows = lines(*COUNTS[:count] // 7, separator=separator)
    content = [f"10:00:{time:06.3f} -> {row}" for time, row in zip(TIME, rows, strict=True)]
    study = load(tmp_path, content, "x.txt")
    assert rate_of(study) == 1000
    assert_array_equal(study.signal, COUNTS[:count] // 7)


def test_labchart_comments_without_its_header(tmp_path):
    rows = lines(TIME, A, B, separator="\t")
    rows[50] += "\t#* go"
    assert_array_equal(load(tmp_path, rows, "x.txt").signal, SIGNAL)


def test_early_openbci_has_motion_in_some_rows_only(tmp_path):
    head = ["%OpenBCI Raw EEG Data", "%Sample Rate = 250.0 Hz"]
    head += ["%Other Columns = EEG data in microvolts, then optional columns"]
    rows = lines(ROW % 256, A, B, A, B, separator=", ")
    study = load(tmp_path, head + [r + ", 1, 2, 3" * (n % 10 == 0) for n, r in enumerate(rows)])
    assert study.signal.attrs["units"] == "uV"
    assert_array_equal(study.signal, [A, B, A, B])


def test_vicon_devices_at_two_rates(tmp_path):
    plate = ["Devices", "1000", ",,Plate - Force", "Frame,Sub Frame,Fz", ",,N"]
    plate += lines(ROW // 10 + 1, ROW % 10, B)
    emg = ["Devices", "2000", ",,Delsys - Voltage,Analog EMG", "Frame,Sub Frame,SOL,v1", ",,V,V"]
    emg += lines(ROW // 20 + 1, ROW % 20, A, B)
    study = load_noting("2 Devices sections", tmp_path, [*plate, "", *emg, ""])
    assert rate_of(study) == 2000
    assert_array_equal(study.signal, SIGNAL)


def test_a_qualisys_analog_export(tmp_path):
    head = [f"NO_OF_SAMPLES\t{N}", "FREQUENCY\t1500", "DATA_INCLUDED\tAnalog"]
    head += ["CHANNEL_NAMES\ta\tb", "CHANNEL_GAIN\t1\t1", "FP_LOCATION", ""]
    study = load(tmp_path, head + lines(A, B, separator="\t"), "x.tsv")
    assert (rate_of(study), study.channel.values.tolist()) == (1500, ["a", "b"])
    assert_array_equal(study.signal, SIGNAL)


def test_a_force_plates_channels_are_left_out_beside_muscles(tmp_path):
    study = load_noting("left out", tmp_path, ["Time,F1X,M1Z,RTA", *lines(TIME, B, B, A)])
    assert_array_equal(study.signal, [A])


def test_bitalino_labels_say_which_raw_input_is_emg(tmp_path):
    device = {"sampling rate": 1000, "column": ["nSeq", "I1", "A1", "A2"]}
    device |= {"sensor": ["RAW", "RAW"], "label": ["EDA", "EMG"]}
    head = ["# OpenSignals Text File Format", f"# {json.dumps({'x': device})}", "# EndOfHeader"]
    rows = lines(ROW % 16, 0 * ROW, *COUNTS[:2], separator="\t")
    assert_array_equal(load_noting("left out", tmp_path, head + rows).signal, COUNTS[1:2])


def test_trigno_emg_beside_a_faster_input_gets_its_exact_rate(tmp_path):
    head = ["Application:, Trigno Discover (1.4.2)", "Collection Length (seconds):, 5.4"]
    head += ["S (7), Trigger (8), ", "EMG 1 (1259Hz), Analog I (4444Hz), "]
    study = load_noting("left out", tmp_path, head + ["0.5, 0.1"] * 6800 + [", 0.1"] * 17_200)
    assert study.sizes["time"] == 6800
    assert 1 / study.time[1] == pytest.approx(17 / 0.0135, abs=0.1)


@pytest.mark.parametrize("name", ["SIG", "trials"])
def test_only_a_grid_of_electrodes_gives_rows_and_columns(tmp_path, name):
    cells = np.empty((2, 2), object)
    cells[0, 0], cells[0, 1], cells[1, 0], cells[1, 1] = np.zeros((0, 0)), A, B, -A
    savemat(tmp_path / "x.mat", {name: cells, "fsamp": 2048})
    study = emgxr.open_study(tmp_path / "x.mat")
    places = [study[coord].values.tolist() for coord in ("row", "column") if coord in study.coords]
    assert places == ([[0, 1, 1], [1, 0, 1]] if name == "SIG" else [])
    assert_array_equal(study.signal[0], [A, B, -A])


def test_the_search_through_a_damaged_acq_header_ends(tmp_path, recordings, monkeypatch, caplog):
    pytest.importorskip("bioread")
    monkeypatch.setattr("emgxr.formats.binary.biopac._MOST_READS", 500)
    data = bytearray((recordings / "exports/biopac/r42_test.acq").read_bytes())
    data[10:12], data[2976:2980] = struct.pack("<h", 200), bytes(4)  # Many channels, of no size.
    (tmp_path / "x.acq").write_bytes(data)
    with pytest.raises(EmgError, match="header cannot be understood"):
        emgxr.open_study(tmp_path / "x.acq")
    assert not caplog.records
