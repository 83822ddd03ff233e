"""Exports, read back with pandas, pyEDFlib, edfio and MNE, and checked against the BIDS schema."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import emgxr
from emgxr import EmgError, EmgWarning
from emgxr.exports import recordings, text
from emgxr.storage import atomic, table_files
from tests.signals import noise, ragged

EVENTS = {
    "participant": ["01", "01", "02"],
    "onset": [0.25, 1.0, 0.5],
    "duration": [0.5, 0, 0.125],
    "label": ["lächeln", "=b", "a"],
}


@pytest.fixture
def study():
    ds = ragged([2000, 1201, 0]).assign_coords(
        participant=["01", "02", "03"], channel=["zyg", "cor"]
    )
    ds.signal.attrs["units"] = "µV"
    inside = ds.signal.isel(channel=0, drop=True).notnull()
    ds["Trigger"] = (ds.time // 0.5 * 100).where(inside).assign_attrs(kind="codes", units="1")
    ds["Fz"] = (ds.time * 300.5).where(inside).assign_attrs(kind="signal", units="N")
    return ds.chunk(time=700)


def expected(ds, k, length):
    one = ds.isel(participant=k, time=slice(length))
    return np.vstack([one.signal, one.Trigger, one.Fz])


def names(folder):
    paths = (path for path in Path(folder).rglob("*") if path.name != ".emgxr-export.json")
    return sorted(path.relative_to(folder).as_posix() for path in paths if path.is_file())


def read_edf(path):
    with pytest.importorskip("pyedflib").EdfReader(str(path)) as file:
        signals = np.array([file.readSignal(k) for k in range(file.signals_in_file)])
        return signals, file.getSignalHeaders(), [*zip(*file.readAnnotations(), strict=True)]


@pytest.mark.parametrize("format", ["csv", "sto"])
@pytest.mark.parametrize("large", [False, True])
def test_text_holds_every_sample_exactly(study, format, large, tmp_path, monkeypatch):
    if large:
        monkeypatch.setattr(table_files, "GATHERED_BYTES", 0)
        monkeypatch.setattr(recordings, "_VALUES_AT_ONCE", 1000)
    study["signal"] = study.signal.where(study.time != 0.3)
    emgxr.export(study.transpose(), tmp_path / "out", format, events=EVENTS)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert f"03.{format}" not in names(tmp_path / "out")
    path, options = tmp_path / f"out/02.{format}", {"float_precision": "round_trip"}
    if format == "sto":
        header = path.read_text("utf-8").partition("endheader\n")[0].splitlines()
        assert {"version=1", "nRows=1201", "nColumns=5", "inDegrees=no"} <= set(header)
        options |= {"sep": "\t", "skiprows": len(header) + 1}
    table = pd.read_csv(path, **options)
    assert list(table) == ["time", "zyg", "cor", "Trigger", "Fz"]
    np.testing.assert_array_equal(table.T, [np.arange(1201) / 1000, *expected(study, 1, 1201)])
    assert pd.read_csv(tmp_path / "out/02_events.csv").values.tolist() == [[0.5, 0.125, "a"]]


def test_a_csv_export_opens_as_the_study_that_it_was(tmp_path):
    ds = emgxr.rectify(emgxr.simulate(participants=2, trials=2, duration=1))
    emgxr.export(ds, tmp_path, "csv", events=[0.5])
    again = emgxr.open_study(tmp_path)
    assert again.source.values.tolist() == [["01/1.csv", "01/2.csv"], ["02/1.csv", "02/2.csv"]]
    np.testing.assert_array_equal(again.signal, ds.envelope)
    assert emgxr.read_events(tmp_path).onset.tolist() == [0.5] * 4
    described = json.loads((tmp_path / "01/1.csv-metadata.json").read_text("utf-8"))
    assert described["tableSchema"]["columns"][1]["schema:unitText"] == "mV"
    assert described["notes"][0]["steps"][-1]["name"] == "rectify"


@pytest.mark.filterwarnings("ignore::emgxr.EmgWarning")
@pytest.mark.parametrize("format", ["csv", "sto", "edf", "bids"])
def test_units_gaps_and_lengths_come_back(format, tmp_path):
    x = np.random.default_rng(0).normal(size=(1, 2, 2053))
    x[0, 0, 100:350] = x[0, 1, 2000:] = np.nan
    ds = emgxr.from_array(x, 2048, channel=["-a", "Frame"], unit="mV")
    ds["lever"] = ds.signal[:, 0].drop_vars("channel").fillna(1).assign_attrs(units="N")
    emgxr.export(ds, tmp_path, format, events=[0.5])
    again = emgxr.open_study(tmp_path, aux="lever", chunks=300)
    assert again.channel.values.tolist() == ["-a", "Frame"]
    assert (again.signal.units, again.lever.units) == ("mV", "N")
    np.testing.assert_allclose(again.signal.squeeze(), x[0], atol=1e-4)
    assert emgxr.read_events(tmp_path).onset.tolist() == [0.5]


def test_csv_keeps_labels_apart_from_the_emg(tmp_path):
    ds = emgxr.from_array(np.random.default_rng(0).normal(size=40), 1000)
    about = {"kind": "codes", "labels": '["", "fist", "rest"]'}
    ds["pose"] = (("participant", "time"), [np.arange(40.0) % 2 + 1], about)
    emgxr.export(ds, tmp_path, "csv")
    with pytest.warns(EmgWarning, match='left out: "pose"'):
        assert emgxr.open_study(tmp_path).sizes["channel"] == 1
    again = emgxr.open_study(tmp_path, aux="pose").pose
    assert about.items() <= again.attrs.items()
    np.testing.assert_array_equal(again, ds.pose)


@pytest.mark.parametrize(("bits", "suffix"), [(16, "edf"), (24, "bdf")])
def test_edf_holds_samples_to_half_a_step_and_codes_and_events_exactly(
    study, bits, suffix, tmp_path, monkeypatch
):
    monkeypatch.setattr(recordings, "_VALUES_AT_ONCE", 1000)
    emgxr.export(study, tmp_path, "edf", events=EVENTS, bits=bits)
    assert names(tmp_path) == [f"01.{suffix}", f"02.{suffix}"]
    for k, length in ((1, 1201), (0, 2000)):
        signals, headers, notes = read_edf(tmp_path / f"0{k + 1}.{suffix}")
        truth = expected(study, k, length)
        assert (abs(signals - truth).max(1) <= 0.501 * np.ptp(truth, axis=1) / 2**bits).all()
        np.testing.assert_array_equal(signals[2], truth[2])
    assert [(h["label"], h["dimension"], h["sample_frequency"]) for h in headers[1::2]] == [
        ("cor", "uV", 1000),
        ("Fz", "N", 1000),
    ]
    assert notes == [(0.25, 0.5, "lächeln"), (1, -1, "=b")]
    raw = pytest.importorskip("mne").io.read_raw(tmp_path / f"01.{suffix}", verbose="error")
    np.testing.assert_allclose(raw.get_data("zyg")[0] * 1e6, truth[0], atol=1e-3)
    assert list(raw.annotations.description) == ["lächeln", "=b"]


@given(
    st.sampled_from([100, 1000, 1111.111, 1925.926, 2048, 2148.148148, 44100]),
    st.integers(2, 5000),
    st.sampled_from([1e-9, 1e-5, 1, 1e9]),
    st.sampled_from([0, 30]),
)
def test_edf_keeps_any_rate_length_and_scale(tmp_path_factory, rate, length, scale, offset):
    x, folder = (noise(length) + offset) * scale, tmp_path_factory.mktemp("edf")
    emgxr.export(emgxr.from_array(x, rate).compute(), folder, "edf")
    (found,), (header,), notes = read_edf(next(folder.glob("*.edf")))
    assert header["sample_frequency"] == pytest.approx(rate, rel=1e-7)
    np.testing.assert_allclose(found[:length], x, rtol=0, atol=abs(x).max() / 2**14)
    padding = [(pytest.approx(length / rate, abs=1e-6), "BAD_ACQ_SKIP")] * (found.size > length)
    assert [(onset, label) for onset, _, label in notes] == padding
    assert found.size == length or rate not in (100, 1000)


def test_edf_says_what_it_cannot_hold(tmp_path, monkeypatch):
    monkeypatch.setattr(recordings, "_VALUES_AT_ONCE", 300)
    x = noise(3, 1000) + 10
    x[0, 90:210] = x[0, 990:] = x[2] = np.nan
    ds = emgxr.from_array(x, 1000, channel=["Tibialis anterior L", "Tibialis anterior R", "off"])
    with pytest.warns(EmgWarning) as caught:
        emgxr.export(ds, tmp_path, "edf")
    assert "written as 0" in str(caught[0].message) and "16 ASCII" in str(caught[1].message)
    signals, headers, notes = read_edf(next(tmp_path.glob("*.edf")))
    assert [header["label"] for header in headers] == ["Tibialis anterio", "Tibialis anter_2"]
    np.testing.assert_allclose(signals, np.nan_to_num(x[:2]), atol=2e-4)
    mark = "BAD_missing@@Tibialis anterio"
    assert notes == [(0.09, 0.12, mark), (0.99, 0.01, mark)]


def test_codes_that_sixteen_bits_would_merge_are_refused(study, tmp_path):
    study["Trigger"] = (study.Trigger * 1000).assign_attrs(kind="codes")
    with pytest.raises(EmgError, match="bits=24"):
        emgxr.export(study, tmp_path / "out", "edf")
    assert not list(tmp_path.iterdir())


def test_events_count_from_the_first_sample_that_is_exported(study, tmp_path):
    emgxr.export(
        study.sel(participant="01", channel="cor", time=slice(0.8, None)),
        tmp_path,
        "edf",
        events=[0.1, 1.0],
    )
    signals, headers, notes = read_edf(tmp_path / "01.edf")
    assert headers[0]["label"] == "cor" and notes == [(0.2, -1, "event")]
    np.testing.assert_allclose(signals[0], study.signal[0, 1, 800:], atol=1e-4)


def test_each_epoch_is_a_file(study, tmp_path):
    epochs = emgxr.epoch(study, {"onset": [0.5, 1.5], "label": ["a", "b"]}, -0.1, 0.2)
    emgxr.export(epochs, tmp_path, "edf")
    assert names(tmp_path) == ["01/0.edf", "01/1.edf", "02/0.edf"]
    signals, _, notes = read_edf(tmp_path / "01/1.edf")
    np.testing.assert_allclose(signals[:2], study.signal[0, :, 1400:1700], atol=1e-4)
    assert notes == [(0.1, -1, "b")]


def test_a_bids_tree_follows_the_schema_and_opens_again(study, tmp_path):
    rules = pytest.importorskip("bidsschematools.schema").load_schema()
    validator = pytest.importorskip("bidsschematools.validator")
    ds = study.expand_dims(trial=["walk_1"]).assign_coords(
        age=("participant", [30, 41, 0]), muscle=("channel", ["zygomaticus", "corrugator"])
    )
    metadata = {"EMGReference": "Bipolar", "Authors": ["The emgxr developers"]}
    emgxr.export(ds.assign_attrs(mains=50), tmp_path, "bids", events=EVENTS, metadata=metadata)
    assert validator.validate_bids(str(tmp_path), suppress_errors=True)["path_tracking"] == []

    stem = tmp_path / "sub-01/emg/sub-01_task-walk1"
    sidecar = json.loads(Path(f"{stem}_emg.json").read_text("utf-8"))
    fields = {
        n: level for rule in rules.rules.sidecars.emg.values() for n, level in rule.fields.items()
    }
    required = {n for n, level in fields.items() if getattr(level, "level", level) == "required"}
    assert "EMGPlacementScheme" in required and required <= sidecar.keys() <= fields.keys()
    for name, value in sidecar.items():
        pytest.importorskip("jsonschema").validate(value, rules.objects.metadata[name].to_dict())
    assert (sidecar["EMGReference"], sidecar["PowerLineFrequency"]) == ("Bipolar", 50)
    channels = pd.read_csv(f"{stem}_channels.tsv", sep="\t")
    assert list(channels)[:3] == ["name", "type", "units"]
    assert channels.type.tolist() == ["EMG", "EMG", "TRIG", "MISC"]
    assert set(channels.type) <= set(rules.objects.columns.type__channels.enum)

    again = emgxr.open_study(tmp_path, aux=["Trigger", "Fz"]).squeeze("task")
    np.testing.assert_allclose(again.signal, study.signal[:2], atol=1e-4)
    assert (again.age.values.tolist(), again.muscle[1], again.signal.units) == (
        [30, 41],
        "corrugator",
        "uV",
    )
    np.testing.assert_array_equal(again.Trigger, study.Trigger.T[:2])
    assert emgxr.read_events(tmp_path).onset.tolist() == EVENTS["onset"]


@pytest.mark.parametrize("format", ["sto", "bids"])
def test_labels_neither_leave_the_folder_nor_share_a_file(format, tmp_path):
    labels = ["../a", "a_b", "A_B", "a/b", "con", "日本"]
    x = np.arange(6.0)[:, None, None] * np.ones(10)
    emgxr.export(emgxr.from_array(x, 10, participant=labels), tmp_path / "out", format)
    found = [name.casefold() for name in names(tmp_path) if name.endswith((".sto", ".edf"))]
    assert len(set(found)) == 6 and all(name.startswith("out/") for name in found)
    assert "out/con.sto" not in found


def test_only_an_earlier_export_is_replaced_and_only_on_request(study, tmp_path):
    (tmp_path / "01.csv").write_text("a raw recording")
    with pytest.raises(FileExistsError, match="did not write"):
        emgxr.export(study, tmp_path, "csv", overwrite=True)
    emgxr.export(study, tmp_path, "sto", events=EVENTS)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        emgxr.export(study, tmp_path, "sto")
    with pytest.warns(EmgWarning, match=r"still holds 02\.sto"):
        emgxr.export(study.isel(participant=[0]), tmp_path, "sto", overwrite=True)
    assert names(tmp_path) == ["01.csv", "01.sto", "02.sto", "02_events.csv"]
    assert (tmp_path / "01.csv").read_text() == "a raw recording"


@pytest.mark.parametrize(("module", "name"), [(text, "write_sto"), (atomic, "_patiently")])
def test_a_failure_half_way_leaves_the_earlier_export_whole(
    study, module, name, tmp_path, monkeypatch
):
    emgxr.export(study, tmp_path, "sto")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    real = getattr(module, name)

    def failing(first, path, *rest):
        if path.name == "02.sto":
            raise PermissionError("it is open in another program")
        real(first, path, *rest)

    monkeypatch.setattr(module, name, failing)
    with pytest.raises(EmgError, match="was not saved"):
        emgxr.export(emgxr.rectify(study), tmp_path, "sto", overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_export_may_go_to_a_url(study, tmp_path):
    emgxr.export(study, url := f"memory://{tmp_path.name}/out[1]", "edf")
    found = emgxr.open_study(url, channels=["zyg", "cor"]).signal
    np.testing.assert_allclose(found, study.signal[:2], atol=1e-4)


@pytest.mark.parametrize(
    ("format", "options", "message"),
    [
        ("mat", {}, "Choose from csv, sto, edf, bids"),
        ("edf", {"bits": 32}, "16 for EDF"),
        ("csv", {"metadata": {}}, "BIDS fields"),
        ("bids", {"metadata": {"Gain": np.nan}}, "JSON"),
    ],
)
def test_bad_options_are_refused_at_once(study, format, options, message, tmp_path, no_compute):
    with pytest.raises(EmgError, match=message):
        emgxr.export(study, tmp_path, format, **options)
