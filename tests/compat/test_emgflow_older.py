"""The names of EMGFlow 1.0, against SciPy and the outputs of 1.0.12."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.signal

from emgxr import EmgError, EmgWarning
from emgxr.compat import emgflow as EMGFlow
from tests.compat.emgflow_helpers import assert_same, names, signal, write

BAND = scipy.signal.butter(5, [20, 450], "bandpass", fs=1000, output="sos")


def spectrum(x, rate=1000):
    """For lengths at which rounding leaves frames of half the recording."""
    size = len(x) // 2
    f, p = scipy.signal.welch(x - x.mean(), rate, nperseg=size, nfft=2 * size, detrend=False)
    return f[4:], (p / p.max())[4:]


def test_there_are_15_older_names():
    assert len([name for name in EMGFlow.__all__ if name[0].isupper()]) == 15


def test_filters_are_causal_and_keep_the_index():
    frame = signal()[5:]
    x = frame.a.to_numpy(copy=True)
    notched = scipy.signal.lfilter(*scipy.signal.iirnotch(50, 5, 1000), x)
    assert_same(EMGFlow.ApplyNotchFilters(frame, "a", 1000, [(50, 5)]), frame.assign(a=notched))
    passed = scipy.signal.sosfilt(BAND, x)
    assert_same(EMGFlow.ApplyBandpassFilter(frame, "a", 1000, 20, 450), frame.assign(a=passed))
    assert_same(EMGFlow.ApplyFWR(frame, "a"), frame.assign(a=abs(x)))


def test_a_filter_starts_again_after_a_gap():
    frame = signal(gaps=[(100, 2)])
    found = EMGFlow.ApplyBandpassFilter(frame, "a", 1000, 20, 450).a
    np.testing.assert_allclose(found[102:], scipy.signal.sosfilt(BAND, frame.a[102:].tolist()))


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("Boxcar", (4,), [0, 0, 0.5, 0.5, 0.5, 0.5, 0]),
        ("RMS", (4,), [0, 0, 1, 1, 1, 1, 0]),
        ("Loess", (4,), [0, 0, 0.3305, 0.6695, 0.6695, 0.3305, 0]),
        ("Gaussian", (5,), [0, 0.10898, 0.4884, 0.80524, 0.4884, 0.10898, 0]),
        ("Gaussian", (6, 2), [0, 0.20691, 0.34114, 0.45194, 0.45194, 0.34114, 0.20691]),
    ],
)
def test_smoothers_answer_an_impulse_as_those_of_1_0_12_do(name, arguments, expected):
    impulse = pd.DataFrame({"a": [0, 0, 0, -2, 0, 0, 0]})
    found = getattr(EMGFlow, f"Apply{name}Smooth")(impulse, "a", *arguments).a
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_window_that_holds_a_missing_sample_is_missing():
    frame = signal(gaps=[(100, 5)])
    expected = np.convolve(frame.a.abs(), np.ones(20) / 20, "same")
    np.testing.assert_allclose(EMGFlow.ApplyBoxcarSmooth(frame, "a", 20).a, expected)


@pytest.mark.parametrize("rows", [2000, 1999])
def test_the_spectrum_is_welchs_of_the_centred_column_in_any_container(rows):
    frame = signal(rows).assign(a=lambda f: f.a + 50 * f.Time)
    f, p = spectrum(frame.a.to_numpy())
    expected = pd.DataFrame({"Frequency": f, "Power": p}, range(4, f.size + 4))
    for given in (frame.a, frame.a.to_numpy(), frame.a.tolist(), frame[["Time", "a"]]):
        assert_same(EMGFlow.EMG2PSD(given), expected)
    with pytest.raises(EmgError, match="holds 2 signals"):
        EMGFlow.EMG2PSD(frame)


def test_files_go_by_their_bare_names(tmp_path):
    write(tmp_path, {"01/x.csv": signal(9), "x/y.csv": signal(9)})
    files = EMGFlow.MapFiles(tmp_path)
    assert files == {"x.csv": str(tmp_path / "01/x.csv"), "y.csv": str(tmp_path / "x/y.csv")}
    for given in (tmp_path, files):
        assert list(EMGFlow.ConvertMapFiles(given, expression="^x")) == ["x.csv"]
    assert EMGFlow.MapFilesFuse([files], ["raw"]).raw.to_dict() == files
    with pytest.raises(EmgError, match="type int"):
        EMGFlow.ConvertMapFiles(3)


def test_files_that_share_a_name_are_all_kept(tmp_path):
    write(tmp_path, {"01/x.csv": signal(9), "02/x.csv": signal(9)})
    with pytest.warns(EmgWarning, match="several files have this name"):
        assert list(EMGFlow.MapFiles(tmp_path)) == [str(Path("01/x.csv")), str(Path("02/x.csv"))]


@pytest.mark.parametrize("method", ["gauss", "guass"])
def test_folder_steps_match_bare_names_and_copy_the_rest(tmp_path, method):
    raw = write(tmp_path / "raw", {"p/08.csv": signal(), "08/p.csv": signal()})
    EMGFlow.NotchFilterSignals(raw, tmp_path / "n", 1000, [(50, 5)], ["a"], "^08")
    assert names(tmp_path / "n") == ["p/08.csv"]
    EMGFlow.SmoothFilterSignals(raw, tmp_path / "s", 1000, 9, ["a"], "^08", True, "csv", method)
    assert_same(pd.read_csv(tmp_path / "s/08/p.csv"), signal())
    assert_same(pd.read_csv(tmp_path / "s/p/08.csv"), EMGFlow.ApplyGaussianSmooth(signal(), "a", 9))


def test_analysis_writes_the_30_older_features(tmp_path):
    raw, band, smooth = (
        write(tmp_path / "r", {"p/x.csv": signal(2000)}),
        tmp_path / "b",
        tmp_path / "s",
    )
    EMGFlow.BandpassFilterSignals(raw, band, 1000)
    EMGFlow.SmoothFilterSignals(band, smooth, 1000, 50)
    assert EMGFlow.AnalyzeSignals(band, smooth, tmp_path, 1000, ["a"]) is None
    row = pd.read_csv(tmp_path / "Features.csv").iloc[0]

    x = scipy.signal.sosfilt(BAND, signal(2000).a.tolist())
    y = np.sqrt(np.convolve(x**2, np.ones(50) / 50, "same"))
    f, p = spectrum(x)
    expected = {
        "a_VAR": (y**2).sum() / 1999,
        "a_Spectral_Flux": ((spectrum(y[:1000])[1] - spectrum(y[1000:])[1]) ** 2).sum(),
        "a_Max_Freq": f[p.argmax()],
        "a_Twitch_Ratio": p[f > 60].sum() / p[f < 60].sum(),
        "a_Spec_Rolloff": f[np.argmax(p.cumsum() >= 0.85 * p.sum())],
    }
    assert (row.size, row.File_ID) == (31, "x.csv")
    assert row[list(expected)].to_dict() == pytest.approx(expected)
    with pytest.raises(EmgError, match="only one of"):
        EMGFlow.AnalyzeSignals(band, write(smooth, {"y.csv": signal()}), tmp_path, 1000)
