"""Labels, layout and the Dataset that a folder becomes."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import emgxr
from emgxr import EmgError, EmgWarning, timeaxis
from emgxr.study.layout import default_labels
from tests.studies import labels, noise, write_csv, write_files


def test_a_flat_folder_has_a_participant_for_each_file(tmp_path):
    samples = write_files(tmp_path, ["P10.csv", "P2.CSV", "01.csv", "Ñandú.csv"], start=3)
    ds = emgxr.open_study(tmp_path)
    assert ds.signal.dims == ("participant", "channel", "time")
    assert labels(ds, "participant") == ["01", "P2", "P10", "Ñandú"]
    assert labels(ds, "source") == ["01.csv", "P2.CSV", "P10.csv", "Ñandú.csv"]
    assert labels(ds, "duration") == [0.04] * 4
    assert labels(ds, "start") == [3] * 4
    assert {ds[name].dtype for name in ("participant", "channel", "source")} == {np.dtype(object)}
    assert (ds.attrs, ds.signal.attrs) == ({"steps": "[]", "opening": "{}"}, {"units": "a.u."})
    assert set(ds.variables) == {*ds.dims, "signal", "source", "duration", "start"}
    np.testing.assert_array_equal(ds.time, np.arange(40) / 1000)
    np.testing.assert_array_equal(ds.signal.sel(participant="P2")[0], samples["P2.CSV"])


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("P1/emg.csv P2/other.csv", "P1 P2"),
        ("a.b.csv c.csv.gz", "a.b c"),
        ("P1/P1_walk.csv P1/run-p1.csv P2/P2_walk.csv", "P1:walk P1:run P2:walk"),
        ("P1/P10_a.csv P1/b.csv", "P1:P10_a P1:b"),
        ("P1/pre/P1_a.csv P1/post/a_P1_x.csv", "P1:pre/a P1:post/a_x"),
        ("01/01_a.csv 01/b.csv 02/02_a.csv", "01:a 01:b 02:a"),
        ("1/trial_1.csv 2/trial_1.csv 2/trial_2.csv", "1:trial_1 2:trial_1 2:trial_2"),
        ("1/1.csv 1/2.csv", "1:1 1:2"),
        ("A/x10.csv A/x9.csv B/y.csv B/z.csv", "A:2 A:1 B:1 B:2"),
    ],
)
def test_paths_become_labels(names, expected):
    _, found = default_labels(names.split())
    assert [":".join(row) for row in found] == expected.split()


def test_short_and_absent_recordings_and_channels_are_nan(tmp_path):
    write_csv(tmp_path / "P1/walk.csv", {"a": [1, 2, 3, 4], "b": [5, 6, 7, 8]})
    write_csv(tmp_path / "P1/run.csv", {"b": [1, 2, 3], "a": [4, 5, 6]})
    write_csv(tmp_path / "P2/walk.csv", {"c": [7, 8, 9]})
    with pytest.warns(EmgWarning, match="2 kinds"):
        ds, n = emgxr.open_study(tmp_path), np.nan
    assert (labels(ds, "trial"), labels(ds, "channel")) == (["run", "walk"], ["b", "a", "c"])
    assert labels(ds, "source") == [["P1/run.csv", "P1/walk.csv"], ["", "P2/walk.csv"]]
    assert labels(ds, "duration") == [[0.003, 0.004], [0, 0.003]]
    np.testing.assert_array_equal(ds.start, [[0, 0], [n, 0]])
    none = [n] * 4
    expected = [
        [[[1, 2, 3, n], [4, 5, 6, n], none], [[5, 6, 7, 8], [1, 2, 3, 4], none]],
        [[none, none, none], [none, none, [7, 8, 9, n]]],
    ]
    np.testing.assert_array_equal(ds.signal, expected)


def test_masks_feed_valid_for_the_whole_study(tmp_path):
    write_csv(tmp_path / "a.csv", {"x": [1, 2, np.nan, 4], "mask_x": [1, 0, 1, 1]})
    write_csv(tmp_path / "b.csv", {"x": [1, np.nan, 3]})
    ds = emgxr.open_study(tmp_path)
    assert labels(ds, "channel") == ["x"]
    assert ds.valid.values[:, 0].tolist() == [
        [True, False, False, True],
        [True, False, True, False],
    ]


@pytest.fixture
def sessions(tmp_path):
    names = [f"{s}/{p}/{p}_{t}.csv" for s in ("pre", "post") for p in "AB" for t in ("up", "go_on")]
    return tmp_path, write_files(tmp_path, names)


@pytest.mark.parametrize(
    "layout",
    [
        "{session}/{participant}/{participant}_{task}.csv",
        "{session}/*/{participant}_{task}",
        "{session}\\**/{participant}_{task}.*",
    ],
)
def test_a_layout_names_the_dims(sessions, layout):
    folder, samples = sessions
    ds = emgxr.open_study(folder, layout=layout)
    assert ds.signal.dims == ("participant", "session", "task", "channel", "time")
    one = ds.signal.sel(participant="B", session="post", task="go_on", channel="EMG")
    np.testing.assert_array_equal(one, samples["post/B/B_go_on.csv"])


def test_a_file_that_does_not_fit_the_layout_is_named(sessions):
    with pytest.warns(EmgWarning, match=r"post/A/A_up\.csv.*does not fit layout="):
        ds = emgxr.open_study(sessions[0], layout="pre/{participant}/*_{task}.csv")
    assert ds.source.size == 4


@pytest.mark.parametrize(
    "layout", ["{time}.csv", "{participant.csv", "{}.csv", "*.csv", 3, "{x}.edf"]
)
def test_a_useless_layout_is_refused(sessions, layout):
    with pytest.raises(EmgError, match="layout="):
        emgxr.open_study(sessions[0], layout=layout)


@pytest.mark.parametrize(
    ("names", "layout"),
    [
        (["P1/P1_walk.csv", "P1/walk.csv"], None),
        (["P1.csv", "P1.CSV.csv"], "{participant}.*"),
        (["P1_a.csv", "P1_b.csv"], "{participant}_*.csv"),
    ],
)
def test_two_files_with_one_label_are_an_error(tmp_path, names, layout):
    write_files(tmp_path, names)
    with pytest.raises(EmgError, match="would both be") as caught:
        emgxr.open_study(tmp_path, layout=layout)
    assert all(name in str(caught.value) for name in names)


def test_match_is_searched_in_the_relative_path(sessions):
    ds = emgxr.open_study(sessions[0], match="^pre/.*up")
    assert labels(ds, "source") == [["pre/A/A_up.csv", "pre/B/B_up.csv"]]
    for match in ("nothing", "*.csv"):
        with pytest.raises(EmgError, match="match="):
            emgxr.open_study(sessions[0], match=match)


def test_one_file_or_a_list_of_them(tmp_path, monkeypatch):
    write_files(tmp_path, ["raw/01/a.csv", "raw/02/a.csv", "raw/03/a.csv", "odd.name"])
    monkeypatch.chdir(tmp_path)
    assert labels(emgxr.open_study("odd.name"), "participant") == ["odd"]
    ds = emgxr.open_study(["raw/03/a.csv", tmp_path / "raw/01", "raw/03/a.csv"])
    monkeypatch.chdir(tmp_path / "raw")
    assert labels(ds.compute(), "source") == ["01/a.csv", "03/a.csv"]
    assert emgxr.open_study(tmp_path.glob("raw/*/a.csv")).sizes["participant"] == 3


def test_a_wrong_path_says_what_is_near(tmp_path):
    (tmp_path / "recordings").mkdir()
    with pytest.raises(FileNotFoundError, match='Did you mean "recordings"'):
        emgxr.open_study(tmp_path / "recordngs")
    with pytest.raises(EmgError, match="the folder is empty"):
        emgxr.open_study(tmp_path / "recordings")
    for path in ([], "", None, 3):
        with pytest.raises(EmgError, match="a folder, a file or a list"):
            emgxr.open_study(path)


def test_opening_computes_nothing(tmp_path, no_compute):
    write_files(tmp_path, ["a.csv", "b.csv"])
    ds = emgxr.open_study(tmp_path, on_error="skip", resample=500)
    assert ds.signal.chunks == ((1, 1), (1,), (20,))


def test_one_participant_needs_only_their_own_files(tmp_path):
    samples = write_files(tmp_path, ["a.csv", "b.csv"])
    ds = emgxr.open_study(tmp_path)
    (tmp_path / "a.csv").unlink()
    np.testing.assert_array_equal(ds.signal.sel(participant="b")[0], samples["b.csv"])


@pytest.fixture(scope="module")
def ragged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ragged")
    for name, size in (("a", 100), ("b", 37)):
        x = np.where(noise(size, 1) > 1, np.nan, noise(size))
        write_csv(folder / f"{name}.csv", {"x": x, "y": -x})
    return folder


@given(st.integers(5, 120))
def test_chunks_change_no_value(ragged, size):
    ds = emgxr.open_study(ragged, chunks=size)
    assert ds.chunksizes["time"][0] == min(size, 100)
    expected = pd.read_csv(ragged / "b.csv")[["x", "y"]].reindex(range(100)).T
    np.testing.assert_array_equal(ds.signal.sel(participant="b"), expected)


def test_chunks_may_be_a_mapping(ragged):
    ds = emgxr.open_study(ragged, chunks={"time": 60, "channel": 1, "participant": -1})
    assert ds.signal.chunks == ((2,), (1, 1), (60, 40))
    xr.testing.assert_identical(ds, emgxr.open_study(ragged, chunks=-1))


@pytest.mark.parametrize(
    "option",
    [
        {"chunks": 0},
        {"chunks": 1.5},
        {"chunks": {"times": 5}},
        {"on_error": "ignore"},
        {"sampling_rate": -1},
        {"resample": "fast"},
        {"resample": 1e9},
        {"channels": []},
        {"channels": [0]},
        {"channels": ["x", "x"]},
        {"participants": 3},
    ],
)
def test_a_bad_option_is_named(ragged, option):
    with pytest.raises(EmgError, match=f"{next(iter(option))}="):
        emgxr.open_study(ragged, **option)


def test_a_long_recording_gets_a_lazy_time_axis(ragged, monkeypatch):
    monkeypatch.setattr(timeaxis, "LONGEST_ORDINARY", 50)
    ds = emgxr.open_study(ragged, on_error="skip", chunks={"channel": 1})
    assert timeaxis.lazy_ticks(ds)
    assert timeaxis.lazy_ticks(emgxr.resample(ds, 2000))
    assert ds.sel(time=slice(0.01, 0.02)).signal.compute().sizes["time"] == 11


def test_a_file_without_time_needs_a_rate(tmp_path):
    write_files(tmp_path, ["a.csv"], rate=None)
    with pytest.raises(EmgError, match=r"a\.csv.*sampling_rate="):
        emgxr.open_study(tmp_path)
    assert labels(emgxr.open_study(tmp_path, sampling_rate=200), "duration") == [0.2]


def test_a_stated_rate_may_not_contradict_the_file(tmp_path):
    write_files(tmp_path, ["a.csv"], rate=1925.926)
    with pytest.raises(EmgError, match=r"a\.csv.*sampling_rate=2000.*1925\.9"):
        emgxr.open_study(tmp_path, sampling_rate=2000)
    with pytest.warns(EmgWarning, match="sampling_rate=1926 is taken for a rounding"):
        ds = emgxr.open_study(tmp_path, sampling_rate=1926)
    assert timeaxis.sampling_rate(ds) == pytest.approx(1925.926, rel=1e-6)


@pytest.mark.parametrize("other", [2000, 1001, 1000.1])
def test_mixed_rates_are_listed_with_their_files(tmp_path, other):
    write_files(tmp_path, ["a.csv", "b.csv"])
    write_files(tmp_path, ["c.csv"], rate=other)
    message = re.escape(f"1000 Hz in a.csv, b.csv; {other} Hz in c.csv") + ".*resample="
    with pytest.raises(EmgError, match=message):
        emgxr.open_study(tmp_path, on_error="skip")


@pytest.mark.filterwarnings("ignore::emgxr.errors.EmgWarning")
def test_rates_that_differ_by_rounded_stamps_are_one(tmp_path):
    for size in (700, 1234, 4001):
        write_csv(tmp_path / f"{size}.csv", {"EMG": noise(size)}, rate=1925.926, digits=4)
    ds = emgxr.open_study(tmp_path)
    assert timeaxis.sampling_rate(ds) == pytest.approx(1925.926, rel=1e-4)
    assert ds.signal.count("time").values.ravel().tolist() == [700, 1234, 4001]


def test_a_vague_rate_does_not_join_two_that_differ():
    from emgxr.study.rates import Rate, merge_rates

    merged = merge_rates([Rate(2020, 0.05), Rate(2000), Rate(2048), Rate(2000.0004)])
    assert sorted(merged.values()) == [2000, 2000, 2000, 2048]


@pytest.mark.parametrize(
    "table",
    [
        "participant_id\tgroup\tage\nsub-02\tb\t30\nsub-10\ta\tn/a\nsub-01\ta\t21.5\nsub-99\tc\t1\n",
        "group;Subject;age\na;1;21,5\nb;2;30\na;10;\n",
        pd.DataFrame({"group": ["a", "b", "a"], "age": [21.5, 30, None]}, index=["01", "02", "10"]),
        {"participant": [10, 2, 1], "group": ["a", "b", "a"], "age": [np.nan, 30, 21.5]},
    ],
)
def test_a_table_of_participants_becomes_coords(tmp_path, table):
    write_files(tmp_path, ["01/a.csv", "02/a.csv", "10/a.csv"])
    if isinstance(table, str):
        (tmp_path / "people.csv").write_text(table)
        table = tmp_path / "people.csv"
    ds = emgxr.open_study(tmp_path, participants=table)
    np.testing.assert_array_equal(ds.age, [21.5, 30, np.nan])
    assert {key: labels(part, "participant") for key, part in ds.groupby("group")} == {
        "a": ["01", "10"],
        "b": ["02"],
    }


def test_a_workbook_of_participants(tmp_path):
    pytest.importorskip("openpyxl")
    pytest.importorskip("python_calamine")
    write_files(tmp_path, ["01.csv", "02.csv"])
    table = pd.DataFrame({"Subject": [2, 1], "Group": ["b", "a"], "mass": [80, 70.5]})
    table.to_excel(tmp_path / "people.xlsx", index=False)
    ds = emgxr.open_study(tmp_path, participants=tmp_path / "people.xlsx")
    assert (labels(ds, "Group"), labels(ds, "mass")) == (["a", "b"], [70.5, 80])


def test_a_table_that_fits_badly_says_so(tmp_path):
    write_files(tmp_path, ["A.csv", "B.csv"])
    with pytest.warns(EmgWarning, match="no row for participant B"):
        ds = emgxr.open_study(tmp_path, participants={"id": ["A"], "duration": [5], "code": ["07"]})
    assert (labels(ds, "duration"), labels(ds, "code")) == ([0.04, 0.04], ["07", ""])
    np.testing.assert_array_equal(ds.participant_duration, [5, np.nan])
    with pytest.raises(EmgError, match="none of the study's"):
        emgxr.open_study(tmp_path, participants={"id": ["X"], "age": [5]})
    with pytest.raises(EmgError, match='several rows for "A"'):
        emgxr.open_study(tmp_path, participants={"id": ["A", "A", "B"], "age": [5, 6, 7]})


def test_the_facial_study(recordings):
    with pytest.warns(EmgWarning, match="trials are numbered"):
        ds = emgxr.open_study(recordings / "facial-study")
    assert dict(ds.sizes) == {"participant": 2, "trial": 2, "channel": 2, "time": 20000}
    expected = pd.read_csv(recordings / "facial-study/02/sample_data_04.csv").iloc[:, 1:].T
    np.testing.assert_allclose(ds.signal.sel(participant="02", trial="2"), expected, rtol=1e-15)


def test_a_stray_word_among_the_participants_numbers_is_told(tmp_path):
    write_files(tmp_path, ["A.csv", "B.csv", "C.csv"])
    table = {"id": list("ABC"), "age": ["24", "about 30", "41"], "mass": ["70", "#DIV/0!", "61.5"]}
    with pytest.warns(EmgWarning, match=r'numbers: "age" \(for "about 30"\)\. '):
        ds = emgxr.open_study(tmp_path, participants=table)
    np.testing.assert_array_equal(ds.mass, [70, np.nan, 61.5])
