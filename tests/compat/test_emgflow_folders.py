"""The drop-in's functions on folders."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import emgxr
from emgxr import EmgError, EmgWarning
from emgxr.compat import emgflow as EMGFlow
from tests import reference
from tests.compat.emgflow_helpers import assert_same, names, signal, study, write


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cleaned():
    paths = study("data", {"x.csv": signal(gaps=[(20, 9)]), "y.csv": signal(seed=1)})
    EMGFlow.clean_signals(paths)
    return paths


def test_the_sample_study_runs_from_start_to_end(capsys):
    paths = EMGFlow.make_paths()
    own = write(paths["raw"], {"02/sample_data_04.csv": b"mine"})
    EMGFlow.make_sample_data(paths)
    assert "3 simulated" in capsys.readouterr().out
    assert Path(own, "02/sample_data_04.csv").read_bytes() == b"mine"
    Path(own, "02/sample_data_04.csv").unlink()
    EMGFlow.make_sample_data(paths)
    first = EMGFlow.read_file_type("Data/1_raw/01/sample_data_01.csv", "csv")
    assert (list(first), len(first)) == (["Time", "EMG_zyg", "EMG_cor"], 20_000)

    EMGFlow.clean_signals(paths, 2000, 50)
    features = EMGFlow.extract_features(paths, None, 2000)
    assert features.shape == (4, 71) and features.notna().all(axis=None)
    assert features.EMG_zyg_Temporal_PCT_Missing.tolist() == [0.002, 0, 0, 0]
    filled = emgxr.open_study(paths["filled"], layout="{participant}/{trial}.csv", envelope=True)
    assert int((~filled.valid & (filled.duration > 0)).sum()) == 440


def test_a_relative_in_path_keeps_the_tree():
    write("raw", {"raw/x.csv": signal(), "y.csv": signal()})
    EMGFlow.rectify_signals("raw", "out/fwr")
    assert names(".") == ["out/fwr/raw/x.csv", "out/fwr/y.csv", "raw/raw/x.csv", "raw/y.csv"]


def test_a_gap_in_the_middle_a_flat_and_a_dead_channel_do_not_end_the_study():
    files = {
        "dead.csv": signal(2000).assign(a=np.nan),
        "flat.csv": signal(2000).assign(a=0.0),
        "gap.csv": signal(2000, gaps=[(990, 21)]),
        "whole.csv": signal(2000),
    }
    paths = study("data", files)
    with pytest.warns(EmgWarning, match=r'dead\.csv: column "a" has not enough'):
        EMGFlow.clean_signals(paths)
    with pytest.warns(EmgWarning) as caught:
        found = EMGFlow.extract_features(paths).set_index("File_Path")
    assert [str(w.message).split(":")[0] for w in caught] == ["dead.csv", "gap.csv"]
    assert {w.filename for w in caught} == {__file__}
    assert found.a_SR.isna().tolist() == [True, True, False, False]
    assert found.a_Spectral_PCT_Missing.tolist() == [1, 0, 21 / 2000, 0]
    assert found.a_MNF["gap.csv"] == pytest.approx(found.a_MNF["whole.csv"], rel=0.05)
    assert found.filter(like="b_").notna().all(axis=None)


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ((2000, 50, False, False), {}),
        ((2000.0,), {"notch_f0": 50, "do_fill": False}),
        ((np.int64(2000), 50), {"do_fill": False, "column_names": ["a"]}),
        (("a", 2000, 50, False, False), {}),
    ],
)
def test_clean_signals_takes_both_orders(given, named):
    frame = signal(rate=2000)
    paths = study("data", {"x.csv": frame})
    EMGFlow.clean_signals(paths, *given, **named)
    found = pd.read_csv("data/2_notch/x.csv").a
    np.testing.assert_allclose(found, reference.notch(frame.a.values, 2000, 50), atol=1e-10)
    assert (names(paths["filled"]), names(paths["smoothed"])) == ([], ["x.csv"])


def test_a_rate_too_low_for_the_fixed_band_says_what_to_call():
    with pytest.raises(EmgError, match="lower passband_edges"):
        EMGFlow.clean_signals(EMGFlow.make_paths(), 500)


def test_both_spellings_of_the_keys_work():
    paths = EMGFlow.make_paths("data")
    assert paths["Smooth"] == paths.copy().get("Smooth") == str(Path("data/7_smoothed"))
    assert "FWR" in paths and len(paths) == 8
    paths["Raw"] = write("mine", {"x.csv": signal()})
    assert paths["raw"] == "mine"
    older = {key: Path(key) for key in ("Notch", "Bandpass", "FWR", "Smooth", "Feature")}
    EMGFlow.clean_signals(older | {"Raw": "mine"}, do_fill=False)
    assert EMGFlow.extract_features(older).a_Mean[0] == pytest.approx(
        pd.read_csv("Smooth/x.csv").a.mean()
    )
    with pytest.raises(EmgError, match='two folders for "raw"'):
        EMGFlow.clean_signals({**paths, "Raw": "other"})
    with pytest.raises(EmgError, match='lacks "raw", "filled"'):
        EMGFlow.clean_signals(older)


def test_stage_folders_inside_the_raw_folder_are_not_read_again():
    paths = EMGFlow.make_paths("raw/out", write("raw", {"x.csv": signal()}))
    for _ in range(2):
        EMGFlow.clean_signals(paths)
        assert EMGFlow.extract_features(paths).File_Path.tolist() == ["x.csv"]


def test_matching_files_are_rewritten_in_place_and_others_stay():
    write("raw", {"08/x.csv": signal(), "09/08.csv": signal()})
    EMGFlow.rectify_signals("raw", Path("raw").absolute(), expression="08/", copy_unmatched=True)
    assert names("raw") == ["08/x.csv", "09/08.csv"]
    assert_same(pd.read_csv("raw/08/x.csv"), signal().abs())
    assert_same(pd.read_csv("raw/09/08.csv"), signal())


def test_a_failure_in_place_leaves_every_file_as_it_was():
    write("raw", {"1.csv": signal(), "2.csv": signal(), "3.csv": signal()[["Time", "b"]]})
    before = {name: Path("raw", name).read_bytes() for name in names("raw")}
    with pytest.raises(EmgError, match=r"3\.csv: column 'a' is not found"):
        EMGFlow.notch_filter_signals("raw", "raw", ["a"])
    assert {name: Path("raw", name).read_bytes() for name in names("raw")} == before


def test_a_write_that_fails_leaves_the_old_file_whole(monkeypatch):
    def fill_the_disk(table, path):
        path.write_text("Time,a\n0,")
        raise OSError(28, "No space left on device")

    write("raw", {"x.csv": signal()})
    write("out", {"x.csv": b"old"})
    monkeypatch.setattr("emgxr.compat.emgflow.stage_folders.write_table", fill_the_disk)
    for folder in ("out", "raw"):
        with pytest.raises(EmgError, match=r"x\.csv: it could not be written \(No space"):
            EMGFlow.rectify_signals("raw", folder)
    assert names(".") == ["out/x.csv", "raw/x.csv"]
    assert Path("out/x.csv").read_bytes() == b"old"
    assert_same(pd.read_csv("raw/x.csv"), signal())


def test_other_columns_pass_through_as_text_and_masks_are_spelt_as_pandas_does():
    write("raw", {"x.csv": b'Time,a,id\n0.000,1,007\n0.001,NULL,"a,b"\n0.002,3,\n'})
    EMGFlow.fill_missing_signals("raw", "out", "a")
    assert Path("out/x.csv").read_text().splitlines() == [
        "Time,a,id,mask_a",
        "0.000,1.0,007,True",
        '0.001,2.0,"a,b",False',
        "0.002,3.0,,True",
    ]


@pytest.mark.parametrize(
    "content",
    [
        b"\xef\xbb\xbfTime,a\r\n0,-1\r\n1,NA\r\n2,-3\r\n",
        b"Time,a\r0,-1\r1,nan\r2,-3",
        b"\nTime,a\n0,-1\n\n1,\n2,-3\n\n\n",
        b"a,Time\r\n-1,0\r\n\r\n,1\r\n-3,2\r\n",
        b'"Time","a"\n"0","-1"\n"1",""\n"2","-3"\n',
        b"Time,a\n0, -1\n1,#N/A\n2,-3e0 \n",
        b"Time,a\n0,-1\n1\n2,-3\n",
        b"Time,a\n0,-1,\n1,,\n2,-3,\n",
        b"Time,a,\n0,-1,\n1,,\n2,-3,\n",
        b",Time,a,a\n0,0,-1,5\n1,1,,5\n2,2,-3,5\n",
        b'Time,a\n"r1",0,-1\n"r2",1,NA\n"r3",2,-3\n',
        b'a\n-1\n""\n-3\n',
    ],
)
def test_untidy_files_are_read_as_pandas_reads_them(content):
    write("raw", {"x.csv": content})
    EMGFlow.rectify_signals("raw", "out", ["a"])
    np.testing.assert_array_equal(pd.read_csv("out/x.csv").a, [1, np.nan, 3])
    np.testing.assert_array_equal(EMGFlow.read_file_type("raw/x.csv", "csv").a, [-1, np.nan, -3])
    with pytest.warns(EmgWarning, match="too few rows"):
        found = EMGFlow.extract_features({"bandpass": "raw", "fwr": "raw", "feature": "f"}, "a")
    assert (found.a_Mean[0], found.a_Temporal_PCT_Missing[0]) == (-2, 1 / 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"Time,a\n0,1\n1,0.0l3\n", 'row 2, column "a": "0.0l3" is not a number'),
        (b"Time,a,label\n0,1,rest\n", "column_names="),
        (b"Time;a\n0;1\n", "not a number"),
        (b"Time,a\n0,1\n1,2,3,4\n", "could not be read"),
        (b"Time,\xb5V\n0,1\n", "UTF-8"),
        (b"", "could not be read"),
    ],
)
def test_a_bad_file_is_named(content, message):
    write("raw", {"x.csv": content})
    with pytest.raises(EmgError, match=rf"x\.csv.*{message}"):
        EMGFlow.rectify_signals("raw", "out")


def test_each_file_has_its_own_columns_and_hidden_files_are_none_of_the_study():
    files = {"1.csv": signal(), "2.csv": signal().assign(c=-1), "._1.csv": b"\0\5", "n.txt": b""}
    paths = study("data", files)
    EMGFlow.rectify_signals(paths["raw"], paths["fwr"])
    assert names(paths["fwr"]) == ["1.csv", "2.csv"]
    assert (pd.read_csv("data/4_fwr/2.csv").c == 1).all()
    with pytest.warns(EmgWarning, match=r"2\.csv: c is left out"):
        EMGFlow.extract_features(paths | {"bandpass": paths["raw"]})


def test_files_that_are_passed_over_are_a_warning():
    write("raw", {"01/x.csv": signal()})
    for call in (
        lambda: EMGFlow.smooth_signals("raw", "out", expression="x"),
        lambda: EMGFlow.detect_spectral_outliers("raw", expression="x"),
        lambda: EMGFlow.extract_features(
            {"bandpass": "raw", "fwr": "raw", "feature": "f"}, expression="x"
        ),
    ):
        with pytest.warns(UserWarning, match="did not match with any files"):
            call()
    write("raw", {"Y.CSV": signal()})
    with pytest.warns(EmgWarning, match=r"Y\.CSV: left out"):
        assert list(EMGFlow.map_files("raw")) == [str(Path("01/x.csv"))]


def test_one_warning_names_all_the_files_at_another_rate():
    paths = study("data", {name: signal(rate=2000) for name in ("x.csv", "y.csv")})
    with pytest.warns(EmgWarning, match=r"x\.csv, y\.csv: .* 2000 Hz") as caught:
        EMGFlow.clean_signals(paths)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("rectify_signals", {"in_path": "rwa"}, "no such file or folder"),
        ("rectify_signals", {"in_path": "raw/x.csv"}, "this is a file"),
        ("rectify_signals", {"out_path": None}, "out_path=None"),
        ("rectify_signals", {"expression": "*.csv"}, "not a regular expression"),
        ("rectify_signals", {"file_ext": "txt"}, "unsupported file format"),
        ("notch_filter_signals", {"column_names": 2000}, "sampling_rate=2000"),
        ("smooth_signals", {"method": "median"}, "rms, boxcar, gauss, loess"),
        ("fill_missing_signals", {"column_names": ["Time"]}, "cannot be filled"),
        ("detect_spectral_outliers", {"threshold": 0}, "threshold=0"),
        ("detect_spectral_outliers", {"metric": np.sort}, "one number"),
        ("detect_spectral_outliers", {"metric": "median"}, "one number"),
        ("detect_spectral_outliers", {"low": 300, "high": 200}, "not a band"),
        ("detect_spectral_outliers", {"high": 501}, "not a band"),
        ("detect_spectral_outliers", {"window_ms": 400}, r"x\.csv.*not enough maxima"),
    ],
)
def test_bad_arguments_are_named_and_nothing_is_written(name, options, message):
    write("raw", {"x.csv": signal()})
    folders = {"in_path": "raw"} | ({"out_path": "out"} if name.endswith("_signals") else {})
    with pytest.raises(EmgError, match=message):
        getattr(EMGFlow, name)(**folders | options)
    assert names(".") == ["raw/x.csv"]


def test_full_names_are_those_of_the_last_stage(cleaned):
    found = EMGFlow.extract_features(cleaned, ["b"], expression="y", short_name=False)
    assert found.File_Path.tolist() == [str(Path("data/7_smoothed/y.csv").absolute())]
    assert found.shape == (1, 36)


def test_an_incomplete_stage_is_passed_over_with_a_warning(cleaned):
    Path(cleaned["smoothed"], "y.csv").unlink()
    with pytest.warns(EmgWarning, match=r'\(y\.csv\), so time-domain features come from "filled"'):
        found = EMGFlow.extract_features(cleaned)
    assert found.a_Max[0] == pytest.approx(pd.read_csv("data/6_filled/x.csv").a.max())


def test_a_stage_from_an_earlier_run_is_a_warning(cleaned):
    os.utime(Path(cleaned["smoothed"], "y.csv"), (1e9, 1e9))
    with pytest.warns(EmgWarning, match=r'y\.csv: older in "smoothed"'):
        EMGFlow.extract_features(cleaned)


def test_screening_that_features_never_see_is_a_warning():
    paths = study("data", {"x.csv": signal()})
    EMGFlow.clean_signals(paths, do_screen=True, do_fill=False, do_smooth=False)
    with pytest.warns(EmgWarning, match='"screened" is never read'):
        EMGFlow.extract_features(paths)


def test_stages_that_do_not_belong_together_are_an_error(cleaned):
    write(cleaned["smoothed"], {"y.csv": signal(900)})
    with pytest.raises(EmgError, match="1000 rows when band-passed, but 900"):
        EMGFlow.extract_features(cleaned)
    Path(cleaned["bandpass"], "y.csv").unlink()
    with pytest.raises(EmgError, match=r"do not hold the same files \(y\.csv\)"):
        EMGFlow.extract_features(cleaned)


def test_fusing_needs_every_file_of_the_first_map():
    with pytest.raises(EmgError, match='b: not among the files of "notch"'):
        EMGFlow.map_files_fuse([{"a": "1", "b": "2"}, {"a": "3"}], ["raw", "notch"])


def test_the_version_and_the_citation_name_both_packages(capsys):
    for function in (EMGFlow.package_version, EMGFlow.package_citation):
        assert function() is None
        printed = capsys.readouterr().out
        assert all(word in printed for word in ("emgxr", emgxr.__version__, "EMGFlow", "1.1.2"))


def test_the_dashboard_is_given_todays_keys(monkeypatch):
    viewer = SimpleNamespace(dashboard=lambda *given: given)
    monkeypatch.setitem(sys.modules, "emgxr.compat.emgflow.dashboard", viewer)
    given = EMGFlow.plot_dashboard({"Smooth": "s"}, "a", 2000, auto_run=False)
    folders = {"smoothed": str(Path("s").absolute())}
    assert given == (folders, "a", 2000, "mV", "csv", False, True, False)
    with pytest.raises(EmgError, match="no stage"):
        EMGFlow.plot_dashboard({}, "a")
