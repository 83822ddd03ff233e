import json

import numpy as np
import pytest

import emgxr
from emgxr import EmgError, EmgWarning
from emgxr.study.survey import survey
from tests.studies import labels, noise

edfio = pytest.importorskip("edfio")

CHANNELS = (
    "name\ttype\tunits\ttarget_muscle\nA\tEMG\tuV\tsoleus\nB\tEMG\tuV\tn/a\nEMG3\tTRIG\tn/a\tn/a\n"
)


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content), encoding="utf-8")


def write_edf(path, level=0, names=("A", "B", "EMG3"), unit="uV"):
    signals = [
        edfio.EdfSignal(level + noise(1000, k), 1000, label=name, physical_dimension=unit)
        for k, name in enumerate(names)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf(signals).write(path)


@pytest.fixture
def root(tmp_path):
    write(tmp_path / "dataset_description.json", {"Name": "Test", "BIDSVersion": "1.11.0"})
    write(
        tmp_path / "participants.tsv", "participant_id\tage\tgroup\nsub-02\t40\tb\nsub-01\t30\ta\n"
    )
    write(tmp_path / "task-walk_emg.json", {"PowerLineFrequency": 50, "SamplingFrequency": 1000})
    write(tmp_path / "task-walk_channels.tsv", CHANNELS)
    for sub, ses, run in [(1, "pre", 1), (1, "pre", 2), (1, "post", 1), (2, "pre", 1)]:
        stem = f"sub-0{sub}/ses-{ses}/emg/sub-0{sub}_ses-{ses}_task-walk_run-{run}"
        write_edf(tmp_path / f"{stem}_emg.edf", 100 * sub + 10 * run)
        write(tmp_path / f"{stem}_events.tsv", "onset\tduration\n0.1\t0.2\n0.5\t0.2\n")
    write_edf(tmp_path / "derivatives/clean/sub-01/emg/sub-01_task-walk_emg.edf")
    write_edf(tmp_path / "sub-01/ses-pre/eeg/sub-01_ses-pre_task-walk_eeg.edf")
    write(tmp_path / "sub-01/sub-01_sessions.tsv", "session_id\tmass\nses-pre\t70\n")
    return tmp_path


def opened(path, **options):
    return emgxr.open_study(path, channels=["A", "B"], **options)


def test_entities_become_dims(root):
    ds = opened(root)
    assert ds.signal.dims == ("participant", "session", "task", "run", "channel", "time")
    assert (labels(ds, "participant"), labels(ds, "session")) == (["01", "02"], ["post", "pre"])
    means = ds.signal.sel(session="pre", task="walk", channel="A").mean("time")
    np.testing.assert_allclose(means, [[110, 120], [210, np.nan]], atol=0.2)


def test_sidecars_give_types_muscles_mains_and_groups(root):
    with pytest.warns(EmgWarning, match='type were loaded, and these were left out: "EMG3"'):
        ds = emgxr.open_study(root)
    assert (labels(ds, "channel"), labels(ds, "muscle")) == (["A", "B"], ["soleus", ""])
    assert (ds.attrs["mains"], ds.signal.units, labels(ds, "age")) == (50, "uV", [30, 40])
    assert labels(ds.groupby("group")["b"], "participant") == ["02"]
    assert labels(emgxr.open_study(root, channels="all"), "channel_type") == ["EMG", "EMG", "TRIG"]


def test_the_nearest_sidecar_wins(root):
    write(root / "sub-02/sub-02_task-walk_emg.json", {"PowerLineFrequency": 60})
    write(root / "sub-02/sub-02_task-run_emg.json", {"PowerLineFrequency": 400})
    write(root / "sub-02/sub-02_channels.tsv", CHANNELS.replace("soleus", "vastus"))
    with pytest.warns(EmgWarning, match="different mains frequencies"):
        ds = opened(root)
    assert "mains" not in ds.attrs
    assert labels(ds.sel(session="pre", task="walk", run="1", channel="A"), "muscle") == [
        "soleus",
        "vastus",
    ]
    assert opened(root, match="sub-02").attrs["mains"] == 60


def test_part_of_a_dataset_still_inherits(root):
    ds = opened(root / "sub-02/ses-pre/emg/sub-02_ses-pre_task-walk_run-1_emg.edf")
    assert (labels(ds, "participant"), labels(ds, "age"), ds.attrs["mains"]) == (["02"], [40], 50)
    assert opened(root / "sub-01").duration.sum() == 3


def test_a_layout_or_table_of_ones_own_takes_precedence(root):
    ds = opened(root, layout="sub-{participant}/ses-{visit}/*/*_run-{go}_emg.edf")
    assert ds.source.dims == ("participant", "visit", "go")
    assert labels(ds, "age") == [30, 40]
    assert "age" not in opened(root, participants={"id": [1, 2], "mass": [70, 80]}).coords


def test_an_entity_that_some_files_lack(root):
    write_edf(root / "sub-02/ses-pre/emg/sub-02_ses-pre_task-walk_emg.edf")
    assert labels(opened(root), "run") == ["1", "2", "n/a"]


def test_names_that_edf_cut_short_are_restored(root):
    write(root / "task-walk_channels.tsv", CHANNELS.replace("\nA\t", "\nA much longer name\t"))
    ds = emgxr.open_study(root, channels="all")
    assert labels(ds, "channel") == ["A much longer name", "B", "EMG3"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("task-walk_emg.json", {"SamplingFrequency": 2000}, "says 2000 Hz.*1000 Hz, which is used"),
        ("task-walk_channels.tsv", CHANNELS.replace("uV", "V"), "unit V.*uV, which is used"),
        ("task-walk_channels.tsv", "name\ttype\tstatus\nB\tEMG\tbad\n", "marks B as bad"),
        ("participants.tsv", "participant_id\tage\nsub-77\t1\n", "opened without it"),
        ("sub-02/emg/sub-02_walk.edf", "", "might be recordings: sub-02/emg/sub-02_walk"),
        ("sub-02/stray.edf", "", "might be recordings: sub-02/stray"),
    ],
)
def test_what_does_not_agree_is_said_once(root, name, content, message):
    write(root / name, content)
    with pytest.warns(EmgWarning, match=message) as caught:
        ds = opened(root)
    assert (len(caught), ds.sizes["time"], ds.signal.units) == (1, 1000, "uV")


def test_a_broken_sidecar_is_named(root):
    write(root / "task-walk_emg.json", "{")
    with pytest.raises(EmgError, match=r"task-walk_emg\.json: this sidecar is not valid JSON"):
        opened(root)


def test_a_changed_sidecar_changes_the_fingerprint(root):
    before = survey(root, channels=["A"]).entries[0].fingerprint
    write(root / "task-walk_emg.json", {"PowerLineFrequency": "n/a"})
    assert survey(root, channels=["A"]).entries[0].fingerprint != before


def test_emg_channels_of_an_eeg_dataset(tmp_path):
    write(tmp_path / "dataset_description.json", {})
    write_edf(tmp_path / "sub-1/eeg/sub-1_task-a_eeg.edf", names=["Cz", "chin"])
    write(tmp_path / "sub-1/eeg/sub-1_task-a_channels.tsv", "name\ttype\nCz\tEEG\nchin\tEMG\n")
    with pytest.warns(EmgWarning, match='left out: "Cz"'):
        assert labels(emgxr.open_study(tmp_path), "channel") == ["chin"]


def test_the_published_example(recordings):
    with pytest.warns(EmgWarning, match="channels.tsv gives the unit V"):
        ds = emgxr.open_study(recordings / "exports/bids")
    assert (labels(ds, "task"), labels(ds, "group"), ds.mains) == (["talking"], ["control"], 60)
    assert ds.muscle.sel(channel="EMG4") == "platysma"


@pytest.mark.parametrize("kind", ["epoched", "discontinuous"])
def test_segments_that_were_recorded_apart_are_told(root, kind):
    write(root / "task-walk_emg.json", {"RecordingType": kind, "EpochLength": 0.5})
    with pytest.warns(EmgWarning, match=f'RecordingType is "{kind}".*across the joins') as said:
        emgxr.open_study(root, channels=["A"])
    assert len(said) == 1


def test_acq_time_tells_when_each_device_began(tmp_path):
    write(tmp_path / "dataset_description.json", {})
    times = {
        "task-a_recording-arm": "2024-05-01T10:00:01.250000",
        "task-a_recording-leg": "2024-05-01T10:00:00",
        "task-b_recording-arm": "2024-05-01T11:00:00",
    }
    rows = [f"emg/sub-1_{name}_emg.edf\t{time}\n" for name, time in times.items()]
    write(tmp_path / "sub-1/sub-1_scans.tsv", "filename\tacq_time\n" + "".join(rows))
    for name in times:
        write_edf(tmp_path / f"sub-1/emg/sub-1_{name}_emg.edf", names=["A"])
    with pytest.warns(EmgWarning, match=r"task-a_recording-arm_emg.edf \(1.25 s\): by acq_time"):
        ds = emgxr.open_study(tmp_path).squeeze("participant")
    np.testing.assert_array_equal(ds.start, [[1.25, 0], [0, np.nan]])
    assert ds.acq_time.values.ravel().tolist() == [*times.values(), ""]
