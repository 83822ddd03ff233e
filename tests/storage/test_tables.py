"""Results as tables, read back with pandas and openpyxl."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import emgxr
from emgxr import EmgError, EmgWarning, timeaxis
from emgxr.formats.files import File
from emgxr.formats.saved_tables import written_by_save
from emgxr.storage import table_files, tidy_tables
from emgxr.storage.save_load import stored_attrs
from tests.signals import noise, ragged

every_format = pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
TEXTS = ["=1+1", "+a", "-b", "@c", "'=d", "Ñandú", "a,b", "01", "http://a.b", "<r>&</r>", "{=1}"]


@pytest.fixture
def study():
    ds = ragged([300, 170, 0]).assign_coords(participant=["01", "P100", "Ñ"], channel=["=zyg", "µ"])
    ds.signal.attrs["units"] = "µV"
    return emgxr.rectify(ds.chunk(time=(70, 130, 100)))


def read(path, **options):
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    reader = pd.read_csv if path.suffix == ".csv" else pd.read_excel
    return reader(path, dtype={"participant": str}, **options)


def test_a_table_of_variables_that_share_their_tasks(tmp_path):
    trends = emgxr.fatigue(emgxr.simulate(participants=2, trials=2, duration=4), window=0.5)
    emgxr.save(trends, tmp_path / "trends.parquet")
    table = pl.read_parquet(tmp_path / "trends.parquet")
    np.testing.assert_array_equal(table["slope"], trends.slope.values.ravel())


def test_a_table_has_a_row_a_recording_and_channel(study, tmp_path):
    cube = emgxr.extract_features(study, ["rms", "max"])
    emgxr.save(cube, tmp_path / "cube.parquet")
    table = pl.read_parquet(tmp_path / "cube.parquet")
    assert table.columns[:2] + table.columns[-2:] == [
        "participant",
        "channel",
        *cube.feature.values,
    ]
    assert table["participant"].to_list() == ["01", "01", "P100", "P100"]
    assert table["channel"].to_list() == ["=zyg", "µ"] * 2
    np.testing.assert_array_equal(table[:, -2:], cube.values[:2].reshape(4, 2))


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    labels = ["=1+1", "+a", "-b", "@c", "Ñandú", "a,b"]
    study = emgxr.from_array(-np.ones((6, 10)), 10, channel=labels)
    cube = emgxr.extract_features(study, "min").assign_coords({"=who": "-x"})
    emgxr.save(cube, tmp_path / "cube.csv")
    assert (tmp_path / "cube.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    table = pd.read_csv(tmp_path / "cube.csv")
    assert table.channel.tolist() == ["'=1+1", "'+a", "'-b", "'@c", "Ñandú", "a,b"]
    assert (table["'=who"] == "'-x").all() and (table["min"] == -1).all()


@every_format
@pytest.mark.parametrize("large", [False, True])
def test_a_waveform_has_a_row_a_sample_and_none_for_padding(
    study, suffix, large, tmp_path, monkeypatch
):
    if large:
        monkeypatch.setattr(table_files, "GATHERED_BYTES", 0)
        monkeypatch.setattr(tidy_tables, "_ROWS_AT_ONCE", 128)
        monkeypatch.setattr(timeaxis, "LONGEST_ORDINARY", 100)
        study = study.assign_coords(timeaxis.time_coords(300, 1000))
    study["Fz/N"] = study.signal.isel(channel=0, drop=True) * 2
    emgxr.save(study, tmp_path / f"out.{suffix}")
    table, x = read(tmp_path / f"out.{suffix}"), study.signal.values
    assert list(table)[:3] + list(table)[-3:] == [
        "participant",
        "channel",
        "time",
        *study.data_vars,
    ]
    assert table.participant.tolist() == ["01"] * 600 + ["P100"] * 340
    np.testing.assert_allclose(table.envelope, abs(x[~np.isnan(x)]), rtol=1e-12)
    np.testing.assert_allclose(table.time[-170:], np.arange(170) / 1000)
    np.testing.assert_allclose(table["Fz/N"][-170:], 2 * x[1, 0, :170], rtol=1e-12)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=3), st.integers(1, 40), st.integers(0, 8))
def test_the_rows_do_not_depend_on_how_many_are_made_at_once(lengths, at_once, gap):
    ds = ragged([9, *lengths]).compute()
    ds.signal[0, 0, gap] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tidy_tables, "_ROWS_AT_ONCE", at_once)
        (block,) = tidy_tables.blocks_of(ds, xr.Variable("participant", [9, *lengths]))
        table = pl.concat(block.pieces())
    expected = ds.signal.to_dataframe().reset_index().query("time < duration - 1e-9")
    for name in ("channel", "time", "signal"):
        np.testing.assert_array_equal(table[name], expected[name].to_numpy())


def test_epochs_keep_their_labels_and_the_time_before_the_event(study, tmp_path):
    epochs = emgxr.epoch(study, {"onset": [0.05, 0.16], "label": ["a", "b"]}, -0.02, 0.02)
    emgxr.save(epochs, tmp_path / "epochs.csv")
    table = read(tmp_path / "epochs.csv").query("channel == 'µ'")
    counts = table.groupby(["participant", "label"]).size().to_dict()
    assert counts == {("01", "a"): 40, ("01", "b"): 40, ("P100", "a"): 40, ("P100", "b"): 30}
    np.testing.assert_allclose(table.signal[-30:], study.signal[1, 1, 140:170])


@every_format
def test_variables_along_other_dims_are_blocks_without_padding(suffix, tmp_path):
    weights, activation = noise(2, 3, 2), noise(2, 2, 5)
    weights[1, :, 1] = activation[1, 1] = np.nan
    ds = xr.Dataset(
        {
            "weights": (("participant", "channel", "synergy"), weights),
            "activation": (("participant", "synergy", "percent"), activation),
            "n_synergies": ("participant", [2, 1]),
        },
        {"participant": ["01", "02"], "channel": list("abc"), "synergy": [1, 2]},
    )
    emgxr.save(ds, path := tmp_path / f"out.{suffix}")
    blocks = (
        read(path, sheet_name=None) if suffix == "xlsx" else dict([*read(path).groupby("table")])
    )
    for name, values in (("weights", weights), ("activation", activation)):
        np.testing.assert_allclose(blocks[name][name], values[~np.isnan(values)])
    assert blocks["weights"].n_synergies.tolist() == [2] * 6 + [1] * 3


@pytest.mark.parametrize("units", [0, 2])
def test_only_a_recording_without_motor_units_keeps_an_empty_row(units, tmp_path):
    times = np.full((2, 2, 3), np.nan)
    times[0, 1, :2] = [0.5, 0.7]
    dims = ("participant", "motor_unit", "discharge")
    ds = xr.Dataset({"discharges": (dims, times[:, :units]), "reason": (dims[0], ["", "flat"])})
    emgxr.save(ds, tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert table.discharges.dropna().tolist() == [0.5, 0.7][:units]
    assert table.reason.fillna("").tolist() == [""] * max(units, 1) + ["flat"]


def test_a_rejected_epoch_keeps_its_row_and_an_absent_one_has_none(tmp_path):
    coords = {"duration": ("epoch", [1, np.nan, np.nan]), "rejected": ("epoch", ["", "peak", ""])}
    array = xr.DataArray([1, np.nan, np.nan], coords | {"epoch": [0, 1, 2]}, "epoch", "rms")
    emgxr.save(array, tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").epoch.tolist() == [0, 1]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "zarr", "nc"])
def test_a_data_frame_comes_back_with_its_types_and_attrs(suffix, tmp_path):
    count = len(TEXTS)
    frame = pd.DataFrame(
        {
            "participant": TEXTS,
            "=on/set": np.r_[np.nan, noise(count - 1)],
            "row": np.arange(count),
            "cut": np.arange(count) % 2 == 0,
            "^note$": ["a", None] + ["b"] * (count - 2),
            "count": pd.array([None, *range(count - 1)], "Int64"),
        }
    )
    frame.attrs = {"steps": '[{"name": "rectify"}]', "units": {"=on/set": "s"}}
    emgxr.save(frame, tmp_path / f"out.{suffix}")
    again = emgxr.load(tmp_path / f"out.{suffix}")
    pd.testing.assert_frame_equal(again, frame)
    assert frame.attrs.items() <= again.attrs.items()


def test_the_labels_in_an_index_become_columns(tmp_path):
    frame = pd.DataFrame({"label": list("aab"), "rms": [1.0, 2, 4]})
    emgxr.save(frame.groupby("label").agg(["mean", "max"]), tmp_path / "means.csv")
    assert (tmp_path / "means.csv").read_text() == "label,rms_mean,rms_max\na,1.5,2.0\nb,4.0,4.0\n"
    emgxr.save(frame[:0], tmp_path / "none.parquet")
    assert list(pd.read_parquet(tmp_path / "none.parquet")) == ["label", "rms"]


def test_text_stays_text_in_a_workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    emgxr.save(pd.DataFrame({"=who": TEXTS, "x": np.inf}), tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").worksheets[0]["A"]
    assert [(c.value, c.data_type, c.hyperlink) for c in cells] == [
        (text, "s", None) for text in ["=who", *TEXTS]
    ]


def test_a_waveform_that_no_sheet_holds_is_refused_at_once(tmp_path, no_compute):
    with pytest.raises(EmgError, match="1,048,575 rows"):
        emgxr.save(emgxr.from_array(np.zeros((2, 2**19)), 1000), tmp_path / "out.xlsx")


def test_a_csv_table_has_its_units_beside_it(study, tmp_path):
    cube = emgxr.extract_features(study, ["rms", "ssi"])
    cube = cube.assign_coords(measured_on=("feature", ["envelope", "signal"]))
    emgxr.save(cube.assign_coords({"_body mass": 1}), tmp_path / "my table.csv")
    document = json.loads((tmp_path / "my table.csv-metadata.json").read_text("utf-8"))
    assert (document["@context"], document["url"]) == (
        "http://www.w3.org/ns/csvw",
        "my%20table.csv",
    )
    columns = {column["titles"]: column for column in document["tableSchema"]["columns"]}
    assert list(columns) == list(pd.read_csv(tmp_path / "my table.csv"))
    assert [columns[name]["schema:unitText"] for name in ("rms", "ssi")] == ["µV", "µV²·s"]
    assert {"schema:name": "measured_on", "schema:value": "signal"} in columns["ssi"][
        "schema:additionalProperty"
    ]
    assert (columns["participant"]["datatype"], columns["rms"]["datatype"]) == ("string", "double")
    assert columns["_body mass"]["name"] == "%5Fbody%20mass"


@every_format
def test_a_table_keeps_its_record_and_is_known_as_ours(study, suffix, tmp_path):
    cube = emgxr.extract_features(study, "rms").assign_attrs(opening='{"channels": ["µ"]}')
    cube.attrs["steps"] = cube.steps.replace('"rectify"', f'"rectify", "x": "{"ü" * 40_000}"')
    emgxr.save(cube.assign_attrs(rejections="[1]"), path := tmp_path / f"out.{suffix}")
    attrs = stored_attrs(path)
    assert attrs["rejections"] == "[1]"
    assert (attrs["steps"], attrs["opening"]) == (cube.steps, cube.opening)
    assert written_by_save(File.at(path))
    getattr(pd.DataFrame({"zyg": [1]}), f"to_{suffix.replace('xlsx', 'excel')}")(path)
    assert not written_by_save(File.at(path)) and stored_attrs(path) == {}


def test_the_record_of_an_edited_table_is_given_with_a_warning(study, tmp_path):
    emgxr.save(emgxr.extract_features(study, "rms"), path := tmp_path / "out.csv")
    path.write_bytes(path.read_bytes().replace(b"P100", b"P101"))
    with pytest.warns(EmgWarning, match="has changed since it was saved"):
        assert "rectify" in stored_attrs(path)["steps"]


def test_a_description_that_is_not_ours_is_not_replaced_unasked(tmp_path):
    (tmp_path / "out.csv-metadata.json").write_text("{}")
    with pytest.raises(FileExistsError, match=r"out\.csv-metadata\.json"):
        emgxr.save(xr.DataArray([1.0]), tmp_path / "out.csv")
