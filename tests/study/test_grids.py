"""Electrodes' places, from codes, tables and pictures of a grid."""

import json

import numpy as np
import pandas as pd
import pytest

import emgxr
from emgxr import EmgError, EmgWarning
from tests.studies import labels, noise, write_csv


def write_grid(folder, count, name="e{}"):
    return write_csv(folder / "a.csv", {name.format(k): noise(seed=k) for k in range(1, count + 1)})


def places(ds):
    return list(zip(labels(ds, "row"), labels(ds, "column"), strict=True))


def test_a_code_places_the_channels_in_the_order_of_its_connector(tmp_path):
    ds = emgxr.open_study(write_grid(tmp_path, 64), grid="gr08mm1305")
    assert set(places(ds)) == {(r, c) for r in range(13) for c in range(5)} - {(0, 0)}
    assert abs(np.diff(places(ds), axis=0)).sum(axis=1).tolist() == [1] * 63
    assert (set(labels(ds, "spacing")), ds.spacing.units, "grid" in ds.coords) == ({8}, "mm", False)
    named = emgxr.open_study(write_grid(tmp_path, 64, "VL - GR08MM1305 ({})"))
    assert places(named) == places(ds)


def test_several_grids_have_names(tmp_path):
    ds = emgxr.open_study(write_grid(tmp_path, 96), grid={"VL": "GR04MM1305", "VM": "HD10MM0804"})
    assert labels(ds, "grid") == ["VL"] * 64 + ["VM"] * 32
    assert labels(ds, "spacing") == [4] * 64 + [10] * 32


@pytest.mark.parametrize(
    "grid",
    [
        "Our grid;;\nChannel;Row;Column\ne4;1;1\ne1;0;0\ne2;0;1\ne3;1;0\n",
        "name\tx (cm)\ty (cm)\ne1\t1,5\t2\ne2\t2\t2\ne3\t1,5\t2,5\ne4\t2\t2,5\n",
        "electrode,row,col\n1,0,0\n2,0,1\n3,1,0\n4,1,1\n",
        {"row": [0, 0, 1, 1], "column": [0, 1, 0, 1]},
        pd.DataFrame({"x": [5, 0, 5, 0], "y": [5, 5, 0, 0]}, ["e4", "e3", "e2", "e1"]),
        [["e1", "e2", None], ["e3", "e4", None]],
        np.array([[1, 2], [3, 4]]),
    ],
)
def test_a_table_or_picture_places_the_channels(tmp_path, grid):
    write_grid(tmp_path, 4)
    if isinstance(grid, str):
        (tmp_path / "layout.csv").write_text(grid)
    ds = emgxr.open_study(tmp_path, grid=tmp_path / "layout.csv" if isinstance(grid, str) else grid)
    assert places(ds) == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert "spacing" not in ds.coords or set(labels(ds, "spacing")) == {5}
    assert places(emgxr.open_study(tmp_path, **json.loads(ds.attrs["opening"]))) == places(ds)


def test_a_channel_off_the_grid_is_told(tmp_path):
    with pytest.warns(EmgWarning, match="no place for e3"):
        ds = emgxr.open_study(write_grid(tmp_path, 3), grid=[[1], [2]])
    assert places(ds) == [(0, 0), (1, 0), (-1, -1)]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ("GR08MM1305", "64 electrodes, and the study has 4"),
        ("GR08MM1306", 'Did you mean "GR08MM1305"'),
        ([[1, 1], [2, 3]], "twice"),
        ([[0, 1], [2, 3]], "from 1 to 4"),
        ({"row": [0, 0, 1, 1], "column": [0, 0, 0, 1]}, '"e1", "e2" are at the same row'),
        ({"row": [0, 0.5, 1, 1], "column": [0, 1, 0, 1]}, "whole numbers"),
        ({"x": [0, 3, 10, 4], "y": [0, 7, 1, 2]}, "no even grid"),
        ({"channel": ["a"], "row": [0], "column": [0]}, "none of the study's"),
        ({"a": [1, 2]}, "does not say where"),
        (7, "not a table"),
    ],
)
def test_a_grid_that_does_not_fit_is_refused(tmp_path, grid, message):
    with pytest.raises(EmgError, match=message):
        emgxr.open_study(write_grid(tmp_path, 4), grid=grid)


@pytest.mark.filterwarnings("ignore:.*gives the unit")
def test_bids_electrodes_give_grids_only_where_they_form_one(recordings):
    ds = emgxr.open_study(recordings / "exports/bids-grids")
    table = pd.read_table(recordings / "exports/bids-grids/sub-01/emg/sub-01_electrodes.tsv")
    table = table[table["name"].str.startswith("E")]
    assert places(ds) == list(zip(table["y"] // 8, table["x"] // 8, strict=True))
    assert (labels(ds, "grid"), set(labels(ds, "spacing"))) == (table["group"].tolist(), {8})
    assert "row" not in emgxr.open_study(recordings / "exports/bids").coords
