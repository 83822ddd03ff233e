import gzip
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import emgxr
from emgxr import EmgError, EmgWarning
from tests.studies import write_csv, write_files

PLAIN = "participant,onset,duration,label\n01,1.5,0.25,café\n10,1234.5,0,01\n"
EXPECTED = {
    "participant": ["01", "10"],
    "onset": [1.5, 1234.5],
    "duration": [0.25, 0.0],
    "label": ["café", "01"],
}
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(tmp_path, content, name="table.csv"):
    return emgxr.read_events(write(tmp_path / name, content)).to_dict("list")


def rows(table):
    return [tuple(row) for row in table.to_numpy().tolist()]


FORMS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": PLAIN.encode("cp1252"),
    "decomposed accents": PLAIN.replace("é", "e\u0301"),
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "gzip": gzip.compress(PLAIN.encode()),
    "decimal commas": "sep=;\n" + GERMAN,
    "grouped thousands": GERMAN.replace("1234", "1.234"),
    "title": "Onset, in the pilot,,\n\n" + PLAIN,
    "empty rows and columns": PLAIN.replace("\n", ",,\n,,,,,\n"),
    "spaces": PLAIN.replace(",", " , "),
    "only spaces": PLAIN.replace(",", "  "),
    "kept as text": PLAIN.replace("\n01", '\n="01"'),
    "repeated header": PLAIN.replace("\n10", "\nparticipant,onset,duration,label\n# Day two\n10"),
    "row numbers": ",participant,onset,duration,label\n0,01,1.5,0.25,café\n1,10,1234.5,0,01",
    "milliseconds": "Subject,Onset (ms),duration_ms,Label\n01,1500,250,café\n10,1234500,0,01\n",
    "row of units": "participant,onset,duration,label\n,ms,s,\n01,1500,.25,café\n10,1234500,0,01\n",
    "clock": PLAIN.replace("1.5", "0:00:01.5").replace("1234.5", "20:34.5"),
    "time for onset": PLAIN.replace("onset", "Time"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    assert read(tmp_path, FORMS[form]) == EXPECTED


def test_a_workbook_is_read_from_its_sheet_of_events(tmp_path):
    pytest.importorskip("python_calamine")
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"note": ["pilot"]}).to_excel(book, sheet_name="About")
        pd.DataFrame(EXPECTED).to_excel(book, sheet_name="Stimuli", index=False, startrow=2)
    assert emgxr.read_events(tmp_path / "log.xlsx").to_dict("list") == EXPECTED


def test_other_columns_are_kept_as_what_they_hold(tmp_path):
    text = "start,end,condition,rt,item,n,seen\n1,1.5,1,0.4,007,3,TRUE\n2,4,2,n/a,12,4,FALSE\n"
    table = read(tmp_path, text)
    assert_array_equal(table.pop("rt"), [0.4, np.nan])
    assert table == {
        "onset": [1, 2],
        "duration": [0.5, 2],
        "label": ["1", "2"],
        "offset": [1.5, 4],
        "condition": ["1", "2"],
        "item": ["007", "12"],
        "n": [3, 4],
        "seen": [True, False],
    }


def test_one_column_of_onsets_is_enough(tmp_path):
    expected = {"onset": [1.5, 3], "duration": [0, 0], "label": ["event"] * 2}
    assert read(tmp_path, "onset\n1,5\n3\n") == expected


@given(
    onsets=st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=4),
    label=st.text('ab01 ,;"#é\t', min_size=1, max_size=6).filter(lambda text: text == text.strip()),
    separator=st.sampled_from(",;\t"),
)
def test_what_pandas_writes_comes_back_exactly(tmp_path_factory, onsets, label, separator):
    frame = pd.DataFrame({"label": label, "onset": onsets})
    table = read(tmp_path_factory.mktemp("table"), frame.to_csv(sep=separator, index=False))
    assert (table["onset"], table["label"]) == (onsets, [label] * len(onsets))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "02,n/a,0,a\n", "line 4: left out"),
        (PLAIN + "Total,1236,0.25,\n", "line 4: left out"),
        (PLAIN.replace("café", "Улыбка").encode("cp1251"), "not UTF-8"),
    ],
)
def test_doubtful_rows_and_text_are_reported(tmp_path, content, message):
    with pytest.warns(EmgWarning, match=message):
        assert read(tmp_path, content)["onset"] == EXPECTED["onset"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("1.5", "l.5"), 'table.csv, line 2, column "onset": "l.5" is not a number'),
        ("onset\tlabel\n1,500\ta\n", "may mark decimals or thousands"),
        ("onset;label\n1,5;a\n1.234;b\n", "line 3.*not written as the others"),
        ("onset,label\n1,5,a\n", "line 2: there are 3 cells"),
        ('onset,label\n1,"a\n2,b\n', "line 2: a quote is not closed"),
        ("onset (samples),label\n1,a\n", '"samples" is not a unit of time'),
        ("onset,Onset\n1,2\n", "two columns are named"),
        ("when,what\n1,a\n", 'needs a header with a column "onset"'),
        ("", 'needs a header with a column "onset"'),
    ],
)
def test_a_bad_table_is_explained(tmp_path, content, message):
    with pytest.raises(EmgError, match=message):
        read(tmp_path, content)


def test_the_rows_of_a_recording_are_not_taken_for_events(tmp_path):
    path = write_csv(tmp_path / "a.csv", {"EMG": np.ones(50), "Marker": np.zeros(50)})
    with pytest.raises(EmgError, match="no events were found"):
        emgxr.read_events(path)


def test_sidecars_take_the_labels_of_their_recordings(tmp_path):
    write_files(tmp_path, ["P1/P1_walk.csv", "P1/P1_mvc.csv", "P2/walk.csv", "P2/mvc.csv"])
    write(tmp_path / "P1/P1_walk_events.csv", "trial,onset,label\n2,0.02,b\n1,0.01,a\n")
    write(tmp_path / "P2/walk-markers.tsv", "trial\tonset\tlabel\n1\t0.03\ta\n2\t0.035\ta\n")
    table = emgxr.read_events(tmp_path)
    assert list(table) == ["participant", "trial", "onset", "duration", "label", "event_trial"]
    assert rows(table)[:3] == [
        ("P1", "walk", 0.01, 0, "a", "1"),
        ("P1", "walk", 0.02, 0, "b", "2"),
        ("P2", "walk", 0.03, 0, "a", "1"),
    ]
    study = emgxr.open_study(tmp_path)
    epochs = emgxr.epoch(study, tmp_path, 0, 0.005).sel(participant="P2", trial="walk")
    assert_array_equal(epochs.signal[0], study.signal.sel(participant="P2", trial="walk")[:, 30:35])
    assert len(emgxr.read_events(tmp_path, match="^P1/P1_walk.csv")) == 2
    assert emgxr.read_events(tmp_path / "P1/P1_walk.csv").label.tolist() == ["a", "b"]


def test_a_layout_names_the_label_columns(tmp_path):
    write_files(tmp_path, ["01/pre/walk.csv", "01/post/walk.csv"])
    table = write(tmp_path / "01/pre/events.csv", "onset\n0.01\n")
    events = emgxr.read_events(tmp_path, layout="{participant}/{session}/{task}.csv")
    assert rows(events) == [("01", "pre", "walk", 0.01, 0, "event")]
    assert list(emgxr.read_events(table)) == ["onset", "duration", "label"]


def test_a_folder_of_tables_is_labelled_by_their_paths(tmp_path):
    paths = [write(tmp_path / f"0{k}_events.csv", f"onset,label\n{k},a\n") for k in (1, 2)]
    for source in (tmp_path, paths):
        assert rows(emgxr.read_events(source)) == [("01", 1, 0, "a"), ("02", 2, 0, "a")]


def test_a_table_that_belongs_to_no_recording_is_reported(tmp_path):
    write_files(tmp_path, ["01.csv", "02.csv"])
    with pytest.warns(EmgWarning, match="no events were found"):
        assert emgxr.read_events(tmp_path).empty
    write(tmp_path / "events.csv", PLAIN)
    with pytest.raises(EmgError, match=r"events\.csv: named after no one recording"):
        emgxr.read_events(tmp_path)
    write(tmp_path / "01_events.csv", "onset\n1\n")
    with pytest.warns(EmgWarning, match="named after no one recording"):
        assert len(emgxr.read_events(tmp_path)) == 1


def write_edf(path, *annotations):
    edfio = pytest.importorskip("edfio")
    path.parent.mkdir(parents=True, exist_ok=True)
    signal = edfio.EdfSignal(np.arange(500.0), 100, label="EMG", physical_dimension="uV")
    notes = [edfio.EdfAnnotation(*annotation) for annotation in annotations]
    edfio.Edf([signal], annotations=notes).write(path)


def test_recordings_give_their_own_events(tmp_path):
    write_edf(tmp_path / "P10.edf", (2, None, "01"))
    write_edf(tmp_path / "P2.edf", (1, 0.5, "go"))
    assert rows(emgxr.read_events(tmp_path)) == [("P2", 1, 0.5, "go"), ("P10", 2, 0, "01")]
    write(tmp_path / "P3.edf", b"0       broken")
    with pytest.raises(EmgError, match=r"P3\.edf"):
        emgxr.read_events(tmp_path)
    with pytest.warns(EmgWarning, match=r"skipped: P3\.edf"):
        assert len(emgxr.read_events(tmp_path, on_error="skip")) == 2


def test_bids_tables_are_inherited_and_replace_annotations(tmp_path):
    write(tmp_path / "dataset_description.json", "{}")
    for label in ("01", "02"):
        write_edf(tmp_path / f"sub-{label}/emg/sub-{label}_task-grip_emg.edf", (4, 0, "old"))
    header = "onset\tduration\ttrial_type\n"
    write(tmp_path / "task-grip_events.tsv", header + "1\t0\tshared\n")
    own = write(tmp_path / "sub-02/emg/sub-02_task-grip_events.tsv", header + "2\t1\town\n")
    expected = [("01", "grip", 1, 0, "shared", "shared"), ("02", "grip", 2, 1, "own", "own")]
    assert rows(emgxr.read_events(tmp_path)) == expected
    assert rows(emgxr.read_events(own)) == expected[1:]
    epochs = emgxr.epoch(emgxr.open_study(tmp_path), tmp_path, 0, 1)
    assert_array_equal(epochs.onset.squeeze(), [[1, np.nan], [np.nan, 2]])


@pytest.mark.filterwarnings("ignore::emgxr.errors.EmgWarning")
def test_real_exports_give_their_known_events(recordings):
    cases = json.loads((recordings / "exports/cases.json").read_text(encoding="utf-8"))
    cases = {name: case for name, case in cases.items() if "events" in case}
    assert len(cases) >= 8
    for name, case in cases.items():
        path = recordings / "exports" / case["file"]
        events, study = (f(path, **case["options"]) for f in (emgxr.read_events, emgxr.open_study))
        # LabChart's count is of rows, and one row can carry two comments.
        count = events.onset.nunique() if "rows" in case["events"].get("note", "") else len(events)
        assert count == case["events"]["count"], name
        first = events.onset.min() + study.start.item()
        assert first == pytest.approx(case["events"]["first_onset"], abs=1e-6), name
        assert emgxr.epoch(study, events, 0, 0.1).onset.count() == len(events), name
