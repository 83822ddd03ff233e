"""The drop-in beside EMGFlow itself, and beside its published features."""

import inspect
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from emgxr.compat import emgflow as EMGFlow
from tests.compat.emgflow_helpers import assert_same, names, signal, study, write

GAPS = [(0, 3), (100, 2), (150, 12), (220, 70), (297, 70)]
SHAPES = [(1000, 1601), (1925.926, 1726), (2048, 1900)]
CALCS = [name for name in EMGFlow.__all__ if name.startswith("calc_")]


@pytest.fixture(scope="module")
def package():
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip("EMGFlow")


@pytest.fixture
def peer(package):
    """Calls one of EMGFlow's functions, without its warnings."""

    def call(name, *arguments, **options):
        with warnings.catch_warnings(action="ignore"):
            return getattr(package, name)(*arguments, **options)

    return call


def test_the_facial_study_gives_emgflows_70_columns(recordings, tmp_path):
    paths = EMGFlow.make_paths(tmp_path, recordings / "facial-study")
    EMGFlow.clean_signals(paths, sampling_rate=2000, notch_f0=50)
    returned = EMGFlow.extract_features(paths, sampling_rate=2000)
    expected = pd.read_csv(recordings / "facial-study-emgflow.csv")
    assert expected.shape == (4, 71)
    expected["File_Path"] = [str(Path(name)) for name in expected.File_Path]
    for found in (returned, pd.read_csv(Path(paths["feature"], "Features.csv"))):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=0)


def test_every_function_has_emgflows_parameters_and_defaults(package):
    def parameters(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    theirs = {
        name: parameters(function)
        for name, function in inspect.getmembers(package, inspect.isfunction)
        if function.__module__.startswith("EMGFlow") and not name.startswith("_")
    }
    ours = {name: parameters(getattr(EMGFlow, name)) for name in EMGFlow.__all__ if name.islower()}
    assert ours == theirs
    assert len(CALCS) == 26


@pytest.mark.parametrize(("rate", "rows"), SHAPES)
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("apply_notch_filters", {"notch_vals": [(50, 5), (150, 25)]}),
        ("apply_notch_filters", {"notch_vals": []}),
        ("apply_notch_filters", {"min_segment": 12.5}),
        ("apply_bandpass_filter", {"passband_edges": (10, 400)}),
        ("apply_rms_smooth", {}),
        ("apply_rms_smooth", {"window_ms": 25}),
        ("apply_boxcar_smooth", {"window_ms": 33.3}),
        ("apply_gaussian_smooth", {"sigma": 9}),
        ("apply_gaussian_smooth", {"window_ms": 5, "sigma": 0.5}),
        ("apply_loess_smooth", {}),
        ("apply_loess_smooth", {"window_ms": 21}),
        ("apply_screen_artefacts", {"window_ms": 20, "n_sigma": 2.5}),
        ("apply_screen_artefacts", {"method": "wiener"}),
        ("apply_fill_missing", {}),
        ("apply_fill_missing", {"method": "spline", "max_segment": 20}),
        ("emg_to_psd", {}),
        ("emg_to_psd", {"max_segment": 100, "normalize": False}),
    ],
)
def test_a_step_equals_emgflows(peer, name, options, rate, rows):
    frame = signal(rows, rate, GAPS)
    frame["Time"] += np.random.default_rng(1).uniform(0, 0.3 / rate, rows)
    frame["mask_a"] = frame.index % 97 > 0
    frame.index = frame.index[::-1] * 2
    found = getattr(EMGFlow, name)(frame, "a", rate, **options)
    assert_same(found, peer(name, frame, "a", rate, **options))


def test_a_notch_at_half_the_rate_equals_emgflows(peer):
    given = signal(), "a", 1000, [(500, 25)]
    assert_same(EMGFlow.apply_notch_filters(*given), peer("apply_notch_filters", *given))


@pytest.mark.parametrize("rate", [1111.11, 2000])
def test_rounding_keeps_the_same_bins_at_every_length(peer, rate):
    frame = signal(1240, rate)
    for rows in [8, 9, 17, *range(1205, 1240)]:
        given = frame[:rows], "a", rate
        assert_same(EMGFlow.emg_to_psd(*given), peer("emg_to_psd", *given))


def test_a_frame_is_dropped_for_the_masked_sample_after_it(peer):
    given = signal(), "a", 1000, 2.5, True, ~pd.Series(range(1000)).between(750, 760)
    assert_same(EMGFlow.emg_to_psd(*given), peer("emg_to_psd", *given))


@pytest.mark.parametrize("name", CALCS)
def test_a_feature_equals_emgflows_in_value_and_type(peer, name):
    frame = signal(1603, 2000, GAPS[:3])
    psd = EMGFlow.emg_to_psd(frame, "a", 2000, normalize=False)
    calls = {
        "calc_iemg": [(frame, "a", 2000)],
        "calc_ssi": [(frame, "a", 2000)],
        "calc_wamp": [(frame, "a", 1.5)],
        "calc_log": [(frame.abs(), "a")],
        "calc_sr": [(psd,), (psd, 0.3)],
        "calc_sbw": [(psd,), (psd, 4)],
        "calc_twitch_slope": [(psd,), (psd, 100)],
        "calc_sflx": [(frame, d, "a", 2000, 1000) for d in (0.5, 0.7, signal(900, seed=1))],
    }
    spectral = "psd" in inspect.signature(getattr(EMGFlow, name)).parameters
    for given in calls.get(name, [(psd,), (psd[9:200],)] if spectral else [(frame, "a")]):
        found, expected = getattr(EMGFlow, name)(*given), peer(name, *given)
        assert found == pytest.approx(expected, rel=1e-9, abs=0)
        assert type(found) is type(expected)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"do_screen": True, "do_fill": False},
        {"do_screen": True, "do_smooth": False, "column_names": ["a"]},
        {"do_fill": False, "do_smooth": False},
    ],
)
def test_a_study_gives_emgflows_stage_files_and_features(peer, tmp_path, options):
    first = signal(2001, 1024, [(0, 3), (60, 2), (100, 12), (150, 40), (197, 40)])
    first.loc[1900, "b"] = 400
    first["mask_a"] = first.index % 401 > 0
    files = {"P1/walk.csv": first, "P10.csv": signal(900, 1024, seed=1)}
    ours, theirs = (study(tmp_path / root, files) for root in ("ours", "theirs"))
    EMGFlow.clean_signals(ours, sampling_rate=1024, notch_f0=50, **options)
    peer("clean_signals", theirs, sampling_rate=1024, notch_f0=50, **options)
    found = EMGFlow.extract_features(ours, options.get("column_names"), 1024)
    expected = peer("extract_features", theirs, options.get("column_names"), 1024)

    pd.testing.assert_frame_equal(found, expected.reset_index(drop=True), rtol=1e-6, atol=0)
    assert names(tmp_path / "ours") == names(tmp_path / "theirs")
    for name in names(tmp_path / "ours")[:-1]:
        assert_same(*(pd.read_csv(tmp_path / root / name) for root in ("ours", "theirs")))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("notch_filter_signals", (2000, [(50, 5)], 10)),
        ("bandpass_filter_signals", (2000, (30, 300), 40)),
        ("rectify_signals", ()),
        ("screen_artefact_signals", (2000, "hampel", 10, 2, 20)),
        ("fill_missing_signals", (2000, "spline", 10)),
        ("smooth_signals", (2000, "gauss", 20, 3, 25)),
    ],
)
def test_a_folder_step_takes_emgflows_positional_arguments(peer, tmp_path, name, arguments):
    files = {"08/x.csv": signal(900, 2000, GAPS), "09/08.csv": signal(300, 2000)}
    raw = str(write(tmp_path / "raw", files))
    getattr(EMGFlow, name)(raw, tmp_path / "ours", ["a"], *arguments, "^08", True, "csv")
    peer(name, raw, str(tmp_path / "theirs"), ["a"], *arguments, "^08", True, "csv")
    for file in files:
        assert_same(*(pd.read_csv(tmp_path / root / file) for root in ("ours", "theirs")))


def test_the_same_files_are_spectral_outliers(peer, tmp_path):
    files = {f"{seed}.csv": signal(4000, seed=seed) for seed in range(4)}
    for name in ("1.csv", "3.csv"):
        files[name]["b"] += 0.4 * np.sin(2 * np.pi * 317 * files[name].Time)
    raw = str(write(tmp_path, files))
    flagged = []
    for options in ({}, {"threshold": 9, "metric": np.mean, "low": 20}, {"high": 300}):
        found = EMGFlow.detect_spectral_outliers(raw, **options)
        assert found == peer("detect_spectral_outliers", raw, **options)
        flagged.append(set(found))
    assert flagged[0] >= {"1.csv", "3.csv"} and flagged[2] != flagged[0]


def test_the_file_helpers_equal_emgflows(peer, tmp_path):
    root = str(tmp_path)
    paths = study(root, {name: signal(9) for name in ("b/x.csv", "a/10.csv", "a/2.csv", "t.txt")})
    assert paths == peer("make_paths", root)
    for options in ({}, {"expression": "a"}, {"file_ext": "txt"}, {"base": root}):
        files = EMGFlow.map_files(paths["raw"], **options)
        assert files == peer("map_files", paths["raw"], **options)
    given = [files, files], ["raw", "notch"]
    assert_same(EMGFlow.map_files_fuse(*given), peer("map_files_fuse", *given))
    given = next(iter(files.values())), "csv"
    assert_same(EMGFlow.read_file_type(*given), peer("read_file_type", *given))
