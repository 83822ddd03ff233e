"""Tables that count in their own way, and triggers in the recordings' own columns."""

import numpy as np
import pandas as pd
import pytest

import emgxr
from emgxr import EmgError
from tests.studies import noise, write_csv


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("onset,duration\n1500,250\n", {"unit": "ms"}),
        ("Onset (samples),Duration (samples)\n301,50\n", {"first_sample": 1}),
        ("onset,sample,duration\n9,300,50\n", {}),
        ("HS,TO,time\n300,350,9\n", {"columns": {"onset": "HS", "offset": "TO"}}),
        ("Go (ms),duration\n1500,0.25\n", {"columns": {"onset": "Go (ms)"}, "unit": None}),
        ("touchdown,liftoff\n1.5,1.75\n", {"unit": None}),
    ],
)
def test_a_table_counts_as_the_user_says(tmp_path, text, options):
    options = {"unit": "samples", "sampling_rate": 200} | options
    table = emgxr.read_events(written(tmp_path / "a.csv", text), **options)
    assert table[["onset", "duration"]].values.tolist() == [[1.5, 0.25]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("onset_sample\n300\n", {}, 'unit="samples"'),
        ("onset\n300\n", {"unit": "samples"}, "Give sampling_rate="),
        ("onset (ms)\n300\n", {"unit": "samples", "sampling_rate": 1}, "contradicts"),
        ("onset\n300\n", {"columns": {"onset": "HS"}}, "columns="),
    ],
)
def test_no_unit_or_column_is_assumed(tmp_path, text, options, message):
    with pytest.raises(EmgError, match=message):
        emgxr.read_events(written(tmp_path / "a.csv", text), **options)


def test_times_on_the_files_clock_find_the_same_stamp_in_every_recording(tmp_path):
    for name, start in (("P1", 100), ("P2", 100.25)):
        write_csv(
            tmp_path / f"study/{name}.csv", {"EMG": start + np.arange(1000) / 1000}, start=start
        )
    study, table = (
        emgxr.open_study(tmp_path / "study", channels="all"),
        written(tmp_path / "t.csv", "onset\n100.5\n"),
    )
    for events in (emgxr.read_events(table, clock="file"), {"path": table, "clock": "file"}):
        epochs = emgxr.epoch(study, events, 0, 0.01)
        assert epochs.signal.values[..., 0].ravel().tolist() == [100.5, 100.5]
        assert emgxr.apply_recipe(study, epochs).identical(epochs)
    for name in ("P1", "P2"):
        written(tmp_path / f"study/{name}_events.csv", "onset\n100.5\n")
    assert emgxr.read_events(tmp_path / "study", channels="all", clock="file").onset.tolist() == [
        0.5,
        0.25,
    ]


def test_the_events_of_a_study_whose_people_are_subjects_stay_their_own():
    study = emgxr.from_array(np.zeros((2, 1, 50)), 10).rename(participant="subject")
    epochs = emgxr.epoch(study, {"participant": ["1", "2"], "onset": [1, 2]}, 0, 1)
    assert epochs.onset.values.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("title", "idle", "codes", "options", "labels"),
    [
        ("Trigger", 0, (5, 5), {}, ["5", "5"]),
        ("TTL 1", 0, (3.3, 3.3), {}, ["TTL 1"] * 2),
        ("Marker", np.nan, (1, 2), {"labels": {1: "a", 2: "b"}}, ["a", "b"]),
        ("Status", 512, (769, 514), {"mask": 255}, ["1", "2"]),
        ("Event", "", ("go", "stop"), {}, ["go", "stop"]),
        ("Light", 0, (5, 5), {"names": {"Light": "face"}}, ["face"] * 2),
    ],
)
def test_a_recordings_own_column_gives_its_events(tmp_path, title, idle, codes, options, labels):
    column = np.full(400, idle, object)
    column[[100, 250]] = codes
    table = {"Time": np.arange(400) / 1000, "EMG": noise(400), title: column}
    pd.DataFrame(table).to_csv(tmp_path / "P1.csv", index=False)
    for source in (tmp_path, tmp_path / "P1.csv"):
        events = emgxr.read_events(source, **options)
        assert list(events) == ["participant", "onset", "duration", "label"]
        assert (events.onset.tolist(), events.label.tolist()) == ([0.1, 0.25], labels)
