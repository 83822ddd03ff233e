import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import emgxr
from emgxr.errors import EmgError
from emgxr.formats.files import File
from emgxr.formats.recording import NotARecordingError
from emgxr.formats.text import SUFFIXES, decoding, open_text, open_workbook
from tests.formats.text_helpers import SIGNAL, TIME, N, lines, names, opened, values

A, B = SIGNAL
ROW = np.arange(N)
SLOW = [*B[:47], *[""] * (N - 47)]


def slow_time(filler):
    return [*(ROW[:47] * 0.00675).round(5), *[filler] * (N - 47)]


def tabbed(*columns):
    return lines(*columns, separator="\t")


def label(name, rate, unit):
    return (
        f"Label: {name} Sampling frequency: {rate} Number of points: 9 start: 0.000000e+000 "
        f"Unit: {unit} Domain Unit: s"
    )


def labchart(*, titles="a\tb", ranges="10.000 V\t2.000 mV", interval="0.001 s"):
    head = [f"Interval=\t{interval}", "ExcelDateTime=\t4.5e+04\t07/17/25 15:34:45.69"]
    return [*head, "DateFormat=\t", f"ChannelTitle=\t{titles}", f"Range=\t{ranges}"]


def opensignals(*devices):
    entries = {
        address: {"position": at, "sampling rate": 1000, "column": columns, "sensor": sensors}
        for at, (address, columns, sensors) in enumerate(devices)
    }
    return ["# OpenSignals Text File Format", f"# {json.dumps(entries)}", "# EndOfHeader"]


FAST_TIME = (ROW * 0.0135 / 17).round(7)
EMGWORKS = [label("S 1: EMG 1", "1.259259e+003", "V"), label("S 1: ACC.X 1", "1.481481e+002", "g")]
EMGWORKS += ["", 'X[s],"S 1: EMG 1",X[s],"S 1: ACC.X 1"']
TRIGNO = ["Application:, Trigno Discover (1.7.0)", "Date/Time:, 3/4/2024 10:00:00 AM"]
TRIGNO += ["Collection Length (seconds):, 0.3177"]
VICON = ["Devices", "2000", ",,Delsys - EMG,Plate - Force", "Frame,Sub Frame,a,Fz", ",,V,N"]
VICON += lines(ROW // 20 + 1, ROW % 20, A, B)
MARKERS = ["Trajectories", "100", ",,S:LASI,,", "Frame,Sub Frame,X,Y,Z", ",,mm,mm,mm"]
MARKERS += lines(ROW, 0 * ROW, A, A, A)
NORAXON = '"type","name","time_units","begin_time","frequency","count","units"'

# Each has its lines, then each channel's name, rate, unit, whether it is EMG, and its values.
VICON_CHANNELS = [("a", 2000, "V", True, A), ("Fz", 2000, "N", False, B)]
EMGWORKS_CHANNELS = [
    ("S 1: EMG 1", 1259.259, "V", True, A),
    ("S 1: ACC.X 1", 148.1481, "g", False, B[:47]),
]
EXPORTS = {
    "EMGworks": (EMGWORKS + lines(FAST_TIME, A, slow_time(""), SLOW), EMGWORKS_CHANNELS),
    "EMGworks filled with zeros": (
        EMGWORKS + lines(FAST_TIME, A, slow_time(0), [cell or 0 for cell in SLOW]),
        EMGWORKS_CHANNELS,
    ),
    "EMGworks without labels": (
        ["X [s],EMG 1 [V],X [s],EMG 2 [V]", *lines(TIME, A, TIME / 2, B)],
        [("EMG 1", 1000, "V", None, A), ("EMG 2", 2000, "V", None, B)],
    ),
    "Trigno with rates in names": (
        [
            *TRIGNO,
            "Left (7), , Right (8)",
            "sensor mode: 65, , sensor mode: 40",
            "EMG 1 (1259Hz), ACC X (148Hz), EMG 1 (1259Hz)",
            *lines(A, SLOW, B, separator=", "),
        ],
        [
            ("Left (7): EMG 1", 1259, None, True, A),
            ("Left (7): ACC X", 148, None, False, B[:47]),
            ("Right (8): EMG 1", 1259, None, True, B),
        ],
    ),
    "Trigno with a row of rates": (
        [
            *TRIGNO,
            "Left (7)",
            "sensor mode: 65",
            "EMG 1 (mV), ACC X (G)",
            "1259.2593 Hz, 148.1481 Hz",
            "0.000794 s, 0.00675 s",
            *(row.rstrip(", ") for row in lines(A, SLOW, separator=", ")),
        ],
        [
            ("Left (7): EMG 1", 1259.2593, "mV", True, A),
            ("Left (7): ACC X", 148.1481, "G", False, B[:47]),
        ],
    ),
    "Trigno with time and markers": (
        [
            *TRIGNO,
            "Left (7), , , ",
            "sensor mode: 65, , , ",
            "EMG 1 Time Series (s), EMG 1 (mV), ACC X Time Series (s), ACC X (G)",
            ", 1259.2593 Hz, , 148.1481 Hz",
            ", 0.000794 s, , 0.00675 s, , Type, Name, Time (s)",
            *lines(
                FAST_TIME, A, slow_time(""), SLOW, [", General, E1, 0.1"] + [", , , "] * (N - 1)
            ),
        ],
        [
            ("Left (7): EMG 1", 1259.2593, "mV", True, A),
            ("Left (7): ACC X", 148.1481, "G", False, B[:47]),
        ],
    ),
    "Vicon": ([*VICON, "", *MARKERS], VICON_CHANNELS),
    "Vicon under a title": (["sep=,", "Walk 1", *VICON], VICON_CHANNELS),
    "Vicon after other sections": (
        [
            "Events",
            "100",
            "Subject,Context,Name,Time (s)",
            "S,Left,Off,1.2",
            "",
            *MARKERS,
            "",
            *VICON,
        ],
        VICON_CHANNELS,
    ),
    "Vicon with repeated names": (
        ["Devices", "1000", ",,EMG 1,EMG 2", "Frame,Sub Frame,v,v,", ",,V,V", *VICON[5:]],
        [("EMG 1: v", 1000, "V", True, A), ("EMG 2: v", 1000, "V", True, B)],
    ),
    "BITalino": (
        opensignals(("aa", ["nSeq", "I1", "A1"], ["EMGBITREV"])) + tabbed(ROW % 16, B, A, [""] * N),
        [("I1", 1000, None, False, B), ("A1", 1000, None, True, A)],
    ),
    "OpenSignals with two devices": (
        opensignals(("aa", ["nSeq", "CH1"], ["EMG"]), ("bb", ["nSeq", "CH1"], ["ECG"]))
        + tabbed(ROW, A, ROW, B),
        [("aa: CH1", 1000, None, True, A), ("bb: CH1", 1000, None, False, B)],
    ),
    "LabChart": (
        labchart() + tabbed(TIME, A, B),
        [("a", 1000, "V", None, A), ("b", 1000, "mV", None, B)],
    ),
    "LabChart without time": (
        labchart(interval="0.5 ms") + tabbed(A, B),
        [("a", 2000, "V", None, A), ("b", 2000, "mV", None, B)],
    ),
    "OpenBCI without names": (
        [
            "%OpenBCI Raw EEG Data",
            "%Number of channels = 1",
            "%Sample Rate = 1000.0 Hz",
            "%First Column = SampleIndex",
            *lines(ROW % 256, A, B, (f"18:51:16.{row:03}" for row in ROW), separator=", "),
        ],
        [("EXG Channel 0", 1000, None, True, A), ("Other 0", 1000, None, False, B)],
    ),
    "OpenSim": (
        ["emg", "nRows=400", "inDegrees=no", "endheader", "time\t  a", *tabbed(TIME, A)],
        [("a", 1000, None, None, A)],
    ),
    "BTS": (
        [
            "BTS ASCII format",
            "Type:  \tEmg tracks",
            "Measure unit: \tmV",
            "Frequency:  \t1000 Hz",
            "Start time: \t0.000",
            " Frame\t  Time\tRight Soleus\t",
            *tabbed((f"{row:6}" for row in ROW), TIME, A),
        ],
        [("Right Soleus", 1000, "mV", True, A)],
    ),
    "Motion Analysis": (
        [
            "File_Type:\tAnalog R/C ASCII\tGeneration#:\t2",
            "Board_Type:\tNational PCI-6071E\tPolarity:\tBipolar",
            "Trial_Name:\twalk\tTrial#:\t1\tDuration(Sec.):\t0.399\t#Channels:\t2",
            "BitDepth:\t12\tPreciseRate:\t1000.000000\n\n\n",
            "Name\tF1X\tEMG1\t",
            "Rate\t1000\t1000\t",
            "Range\t10000\t5000\t",
            *tabbed(TIME, A, B, [""] * N),
        ],
        [("F1X", 1000, "V", None, A * 20 / 4096), ("EMG1", 1000, "V", None, B * 10 / 4096)],
    ),
    "Noraxon": (
        [
            NORAXON,
            '"record","walk","s",0.0,1000,400,"uV"',
            "",
            '"time","RT TA","Marker"',
            *lines(TIME, A, [""] * N),
        ],
        [("RT TA", 1000, "uV", None, A)],
    ),
    "Noraxon with one channel": (
        [NORAXON, '"signal","LT SOL","ms",0.0,1000,400,"uV"', "", '"time","value"', *lines(ROW, A)],
        [("LT SOL", 1000, "uV", None, A)],
    ),
    "Biometrics": (
        [
            "File Name: 1.log",
            "Channel 1: 'RF', 47 values, engineering units: mV, no filters.",
            "Channel 5: 'FX', 20 values, engineering units: deg, no filters.",
            *tabbed(SLOW, A),
        ],
        [("RF", None, "mV", None, B[:47]), ("FX", None, "deg", None, A)],
    ),
    "AcqKnowledge": (
        [
            "a.acq",
            "0.5 msec/sample",
            "2 channels",
            "EMG",
            "mV",
            "Grip",
            "kg",
            "min\tCH1\tCH2\t",
            "\t400\t400\t",
            *tabbed(TIME / 120, A, B),
        ],
        [("EMG", 2000, "mV", None, A), ("Grip", 2000, "kg", None, B)],
    ),
}


def check(recording, expected):
    assert [(c.name, c.rate, c.unit, c.emg) for c in recording.channels] == [
        e[:4] for e in expected
    ]
    assert not recording.warnings
    for pick, channel in enumerate(expected):
        assert_array_equal(values(recording, [pick])[0], channel[4])


@pytest.mark.parametrize("export", EXPORTS)
@pytest.mark.parametrize("encoding, end, block", [("utf-8", "\n", 2**19), ("utf-16", "\r\n", 2000)])
def test_each_vendors_layout(tmp_path, monkeypatch, export, encoding, end, block):
    monkeypatch.setattr(decoding, "BLOCK", block)
    content, expected = EXPORTS[export]
    check(opened(tmp_path, (end.join(content) + end).encode(encoding)), expected)


@pytest.mark.parametrize("export", ["Trigno with a row of rates", "Vicon", "LabChart", "Noraxon"])
def test_vendors_layouts_with_decimal_commas(tmp_path, export):
    content, expected = EXPORTS[export]
    check(
        opened(tmp_path, [line.replace(",", ";").replace(".", ",") for line in content]), expected
    )


def test_the_length_of_a_trigno_recording_refines_a_rate_in_whole_hertz(tmp_path):
    head = [*TRIGNO[:2], "Collection Length (seconds):, 13.5", "S (7)", "EMG 1 (1259Hz)"]
    recording = opened(tmp_path, head + ["0.5"] * 17_000)
    assert recording.channels[0].rate == pytest.approx(17 / 0.0135, abs=0.05)


def test_a_vicon_export_without_devices_is_not_a_recording(tmp_path):
    with pytest.raises(NotARecordingError, match="Devices"):
        opened(tmp_path, MARKERS)


def test_labchart_blocks_follow_one_another_in_one_unit_with_their_comments(tmp_path):
    rows = tabbed(TIME + 3, A, B)
    rows[5] += "\t#* go #2 left "
    second = labchart(ranges="500.0 mV\t2.000 mV")
    recording = opened(tmp_path, labchart() + rows + second + rows)
    gap = np.full(1000, np.nan)
    assert_allclose(values(recording), [[*A, *gap, *A / 1000], [*B, *gap, *B]], rtol=1e-15)
    assert recording.events() == [(0.005, 0, "go; left"), (1.405, 0, "go; left")]
    assert (recording.start, "2 blocks" in recording.warnings[0]) == (3, True)


@pytest.mark.parametrize(
    "change", [{"titles": "b\ta"}, {"interval": "0.002 s"}, {"ranges": "9 N\t2.000 mV"}]
)
def test_labchart_blocks_that_differ_are_refused(tmp_path, change):
    rows = tabbed(TIME, A, B)
    with pytest.raises(EmgError, match="line 411: the block"):
        opened(tmp_path, labchart() + rows + labchart(**change) + rows)


def workbook(folder, **sheets):
    pytest.importorskip("python_calamine")
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "x.xlsx")
    return open_workbook(File.at(folder / "x.xlsx"), None)


@pytest.mark.parametrize("origin", [None, datetime(2024, 1, 5, 12), timedelta(0)])
def test_a_workbook_is_read_from_the_sheet_with_samples(tmp_path, origin):
    stamps = TIME if origin is None else [origin + timedelta(seconds=t) for t in TIME]
    rows = [[], ["A title"], ["Time", "a\n(mV)", "b"], *zip(stamps, A, B, strict=True)]
    recording = workbook(tmp_path, notes=[["Nothing to say"]], data=rows)
    check(recording, [("a", 1000, "mV", None, A), ("b", 1000, None, None, B)])


def test_each_sheet_with_samples_is_a_part(tmp_path):
    rows = [["a", "b"], *zip(A, B, strict=True)]
    assert list(dict(workbook(tmp_path, rest=rows[:99], walk=rows).parts)) == ["rest", "walk"]


def test_a_bad_cell_in_a_workbook_is_named_by_its_row(tmp_path):
    rows = [[], ["a", "b"], *zip(A, B, strict=True), [1, "oops"], [1, 2]]
    with pytest.raises(EmgError, match='403, column "b": "oops"'):
        values(workbook(tmp_path, data=rows))


def test_a_damaged_workbook_is_an_error(tmp_path):
    pytest.importorskip("python_calamine")
    (tmp_path / "x.xlsx").write_bytes(b"PK\3\4 and no more")
    with pytest.raises(EmgError, match="cannot be read"):
        open_workbook(File.at(tmp_path / "x.xlsx"), None)


def test_real_exports_read_as_catalogued(recordings):
    cases = json.loads((recordings / "exports" / "cases.json").read_text(encoding="utf-8"))
    cases = [case for case in cases.values() if case["file"].endswith((*SUFFIXES, ".xlsx"))]
    assert len(cases) >= 15
    for case in cases:
        reader = open_workbook if case["file"].endswith(".xlsx") else open_text
        stated = case["options"].get("sampling_rate")
        recording = reader(File.at(recordings / "exports" / case["file"]), stated)
        if isinstance(wanted := case["channels"], int):
            assert len(recording.channels) == wanted
            wanted = names(recording)
        picks = [names(recording).index(name) for name in wanted]
        first, samples = recording.channels[picks[0]], values(recording, picks)[0]
        samples = samples[~np.isnan(samples)]
        assert (first.rate or stated, first.unit) == (case["sampling_rate"], case["unit"])
        assert len(samples) == case["present"]
        assert_allclose([*samples[:3], samples.mean()], [*case["first3"], case["mean"]], rtol=1e-9)


def test_the_first_generation_of_anc_stays_in_counts(tmp_path):
    lines = ["File_Type:\tAnalog R/C ASCII\tGeneration#:\t1", "BitDepth:\t12\tPreciseRate:\t1000"]
    lines += ["Name\tEMG1", "Rate\t1000", "Range\t4096", *tabbed(TIME, A)]
    (tmp_path / "a.anc").write_text("\n".join(lines))
    with pytest.warns(emgxr.EmgWarning, match="the values are counts"):
        signal = emgxr.open_study(tmp_path).signal
    assert signal.units == "a.u."
    np.testing.assert_array_equal(signal.squeeze(), A)
