"""Naming channels, and keeping other columns beside them."""

import json

import numpy as np
import pytest
import xarray as xr

import emgxr
from emgxr import EmgError, EmgWarning
from tests.studies import labels, noise, write_csv

edfio = pytest.importorskip("edfio")

N = 600
TRIGGER = 5.0 * (np.arange(N) % 200 > 150)
FORCE = (50 * np.sin(np.arange(N) / 100)).round(4)


@pytest.fixture
def folder(tmp_path):
    write_csv(tmp_path / "raw/P1.csv", {"TA": noise(N), "Trig": TRIGGER, "Fz (N)": FORCE})
    shorter = {"Tibialis": noise(400, 1), "TTL": TRIGGER[:400], "Fz (N)": FORCE[:400]}
    write_csv(tmp_path / "raw/P2.csv", shorter)
    return tmp_path / "raw"


OPTIONS = {
    "channels": {"TA": "TA", "Tibialis": "TA", "not in these files": "TA"},
    "aux": {"Trig": "trigger", "TTL": "trigger", "Fz": "force"},
}


@pytest.mark.parametrize("chunks", [None, 37])
def test_mappings_join_spellings_and_aux_rides_along(folder, chunks):
    ds = emgxr.open_study(folder, **OPTIONS, chunks=chunks)
    assert labels(ds, "channel") == ["TA"]
    np.testing.assert_array_equal(ds.signal[1, 0, :400], noise(400, 1))
    assert ds.trigger.dims == ("participant", "time")
    assert ds.trigger.attrs == {"units": "a.u.", "kind": "codes"}
    assert ds.force.attrs == {"units": "N", "kind": "signal"}
    np.testing.assert_array_equal(ds.force, [FORCE, np.where(np.arange(N) < 400, FORCE, np.nan)])
    np.testing.assert_array_equal(ds.trigger[0], TRIGGER)


def test_the_record_of_the_opening_opens_the_same_study(folder):
    ds = emgxr.open_study(folder, **OPTIONS, match="P", envelope=True, chunks=50)
    record = json.loads(ds.attrs["opening"])
    assert record == {**OPTIONS, "match": "P", "envelope": True}
    xr.testing.assert_identical(emgxr.open_study(folder, **record), ds)


def test_a_missing_aux_is_nan_and_told(folder):
    with pytest.warns(EmgWarning, match=r'P2\.csv: there is no "Trig"'):
        ds = emgxr.open_study(folder, channels=OPTIONS["channels"], aux="Trig")
    assert ds.Trig[1].isnull().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"aux": ["Trigg"]}, 'aux=: no recording has "Trigg". Did you mean "Trig"'),
        ({"aux": {"Trig": "time"}}, '"time" cannot name a variable'),
        ({"aux": {"Trig": "participant"}}, 'aux={"Trig": "participant_aux"}'),
        ({"aux": [3]}, "numbers in quotes"),
        ({"channels": {"TA": "x", "Trig": "x"}}, 'P1.csv: it has both "TA" and "Trig"'),
        ({"channels": {"TA": 1}}, "not a list of names"),
        ({"envelope": "yes"}, "neither True nor False"),
        ({"encoding": "rot13"}, "encoding='rot13' is not known"),
        ({"sheet": 1.5}, "not the name of a sheet"),
    ],
)
@pytest.mark.filterwarnings("ignore::emgxr.EmgWarning")
def test_bad_options_are_refused(folder, options, message):
    with pytest.raises(EmgError, match=message):
        emgxr.open_study(folder, **options)


@pytest.mark.parametrize("chunks", [None, 333])
def test_aux_at_another_rate_is_brought_to_that_of_the_emg(tmp_path, chunks):
    slow, codes = np.arange(400) / 100, np.repeat([0.0, 7, 2, 0], 100)
    signals = [
        edfio.EdfSignal(noise(4000), 1000, label="EMG", physical_dimension="uV"),
        edfio.EdfSignal(np.sin(6 * slow), 100, label="knee", physical_dimension="deg"),
        edfio.EdfSignal(codes, 100, label="phase", physical_range=(-32768, 32767)),
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    ds = emgxr.open_study(tmp_path, aux=["knee", "phase"], chunks=chunks).squeeze()
    np.testing.assert_allclose(ds.knee[500:-500], np.sin(6 * ds.time[500:-500]), atol=1e-3)
    nearest = np.minimum(np.rint(np.arange(4000) / 10).astype(int), 399)
    np.testing.assert_array_equal(ds.phase, codes[nearest])


@pytest.mark.parametrize(("separator", "point"), [(",", "."), (";", ",")])
def test_labels_in_text_become_codes_that_all_files_share(tmp_path, separator, point):
    words = {"P1": ["rest"] * 30 + ["fist"] * 30, "P2": ["öffnen, 1.5"] * 20 + [""] * 40}
    for name, own in words.items():
        rows = [
            f'{v}{separator}"{w}"'.replace(".", point, 1)
            for v, w in zip(noise(60), own, strict=True)
        ]
        (tmp_path / f"{name}.csv").write_text(
            "\n".join([f"EMG{separator}pose", *rows, ""]), "utf-8"
        )
    ds = emgxr.open_study(tmp_path, sampling_rate=200, aux="pose", chunks=25)
    known = np.array(json.loads(ds.pose.labels))
    assert (known[0], ds.pose.kind) == ("", "codes")
    assert known[ds.pose.values.astype(int)].tolist() == list(words.values())
    np.testing.assert_array_equal(ds.signal[1, 0], noise(60))


def test_counters_sparse_markers_and_unnamed_text_can_be_asked_for(tmp_path):
    rows = [f"{k},{v},{'12' * (k == 41)}" for k, v in enumerate(noise(300))]
    (tmp_path / "a.csv").write_text("\n".join(["Frame,EMG,Marker", *rows, ""]))
    ds = emgxr.open_study(tmp_path / "a.csv", sampling_rate=200, aux=["Frame", "Marker"]).squeeze()
    assert ds.Marker.fillna(0).values.nonzero()[0].tolist() == [41]
    assert (ds.Frame.values[41], ds.Marker.values[41], ds.Marker.kind) == (41, 12, "codes")
    (tmp_path / "b.csv").write_text("".join(f"{v},{-v},rest\n" for v in noise(60)))
    ds = emgxr.open_study(tmp_path / "b.csv", sampling_rate=200, aux={3: "pose"})
    assert (labels(ds, "channel"), json.loads(ds.pose.labels)) == (["1", "2"], ["", "rest"])


def test_a_bad_cell_in_aux_is_skipped_with_its_reason(folder):
    path = folder / "P1.csv"
    path.write_text(path.read_text().replace(f",{FORCE[333]}\n", ",1.2x\n"))
    ds = emgxr.open_study(folder, **OPTIONS, on_error="skip")
    with pytest.warns(EmgWarning, match="Skipped"):
        assert ["1.2x" in error for error in ds.error.values] == [True, False]


def test_a_store_takes_the_same_options(folder, tmp_path):
    opened = emgxr.open_study(folder / "P1.csv", channels=["TA", "Fz"], aux="Trig")
    emgxr.save(opened, tmp_path / "a.zarr")
    ds = emgxr.open_study(
        tmp_path / "a.zarr", channels={"TA": "shin"}, aux={"Trig": "go", "Fz": "force"}
    )
    assert (labels(ds, "channel"), ds.go.kind, ds.force.units) == (["shin"], "codes", "N")
    np.testing.assert_array_equal(ds.force[0], FORCE)
    assert json.loads(ds.attrs["opening"]) == {
        "channels": {"TA": "shin"},
        "aux": {"Trig": "go", "Fz": "force"},
    }


def test_the_mimicry_study_opens_as_its_recipe_says(recordings):
    path = recordings / "mimicry/FMOV"
    ds = emgxr.open_study(
        path,
        sampling_rate=100,
        layout="{participant}_FMOV_preprocessed.txt",
        channels={"4": "zyg", "5": "cor"},
        aux={"6": "angry", "7": "happy", "8": "neutral"},
        envelope=True,
    )
    table = np.loadtxt(path / "28_FMOV_preprocessed.txt").T
    one = ds.sel(participant="28").isel(time=slice(table.shape[1]))
    np.testing.assert_array_equal(
        [*one.envelope.values, one.angry, one.happy, one.neutral], table[3:]
    )
    assert {ds[name].kind for name in ("angry", "happy", "neutral")} == {"codes"}
