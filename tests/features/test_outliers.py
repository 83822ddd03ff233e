import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from scipy import ndimage, optimize, signal

import emgxr
from emgxr import EmgError, EmgWarning
from tests.signals import faulty, noise, ragged


def with_line(study, freq, height=10):
    """The study with a sine that brings its bin to `height` dB above the bins around it."""
    f, power = signal.welch(study.signal.values, 2000, nperseg=2000)
    around = power[..., abs(f - freq) <= 15].mean(-1, keepdims=True)
    # A Hann window's noise bandwidth is 1.5 bins.
    amplitude = np.sqrt(2 * 1.5 * around * (10 ** (height / 10) - 1))
    return study.assign(
        signal=study.signal + amplitude * np.sin(2 * np.pi * freq * study.time.values)
    )


@pytest.mark.parametrize("duration", [5, 10, 30])
@pytest.mark.parametrize("interval", [2, None])
@pytest.mark.parametrize("filtered", [False, True])
def test_a_line_of_10_db_is_found_and_clean_recordings_pass(duration, interval, filtered):
    study = emgxr.simulate(
        participants=150 // duration, duration=duration, interval=interval, mains=None
    )
    study = (emgxr.bandpass(emgxr.notch(study, 50)) if filtered else study).compute()
    assert emgxr.spectral_outliers(study).flag.any("channel").mean() < 0.05
    found = emgxr.spectral_outliers(with_line(study, 317))
    assert found.flag.all() and (found.frequency == 317).all()
    assert abs(found.score.mean() - 10) < 1.5


def test_one_strong_burst_is_not_taken_for_lines():
    study = emgxr.simulate(participants=20, interval=10, snr=30, mains=None)
    found = emgxr.spectral_outliers(study).compute()
    assert found.score.median() > 6 and not found.flag.any()


def test_a_strong_line_that_lasts_a_second_is_found():
    x = noise(60_000)
    x[:1000] += 30 * np.sin(2 * np.pi * 217 * np.arange(1000) / 1000)
    found = emgxr.spectral_outliers(emgxr.from_array(x, 1000)).compute()
    assert (found.flag.item(), found.frequency.item()) == (True, 217)


def test_the_score_is_the_height_above_the_running_median():
    x = noise(20_000) + 0.4 * np.sin(2 * np.pi * 317 * np.arange(20_000) / 2000)
    power = signal.welch(x, 2000, nperseg=2000)[1]
    height = 10 * np.log10(power[317] / np.median(power[307:328]))
    ds = emgxr.from_array(x, 2000)
    assert emgxr.spectral_outliers(ds).score.values.item() == pytest.approx(height)
    assert emgxr.spectral_outliers(ds, threshold=height - 0.1).flag.values.item()
    assert not emgxr.spectral_outliers(ds, threshold=height + 0.1).flag.values.item()
    assert not emgxr.spectral_outliers(ds, band=(20, 300)).flag.values.item()


def test_the_fit_is_a_falling_curve_through_the_peaks():
    ds = emgxr.simulate(participants=1, channels=1, interval=None).compute()
    f, power = (a[1:-1] for a in signal.welch(ds.signal.values.ravel(), 2000, nperseg=2000))
    power /= power.max()
    peaks = power == ndimage.maximum_filter1d(power, 21)
    (a, b, c), _ = optimize.curve_fit(lambda f, a, b, c: a / (b * f + c), f[peaks], power[peaks])
    excess = power[peaks] - a / (b * f[peaks] + c)
    found = emgxr.spectral_outliers(ds, "fit")
    assert found.score.item() == pytest.approx(excess.max() / np.median(abs(excess)), rel=1e-3)
    assert (found.flag.item(), found.frequency.item()) == (True, 50)
    with pytest.warns(EmgWarning, match='channel "EMG1".*3 peaks'):
        assert np.isnan(emgxr.spectral_outliers(ds, "fit", window=2000).score.item())


@given(faulty())
@pytest.mark.filterwarnings("ignore:.*no frame of segment")
def test_chunks_change_nothing(case):
    x, rate, chunks = case
    # A spike's spectrum is level to within rounding, which would leave the worst bin to chance.
    ds = emgxr.from_array(np.where(x > 1e5, np.nan, x), rate)
    whole, parts = (emgxr.spectral_outliers(d, segment=0.5) for d in (ds, ds.chunk(time=chunks)))
    xr.testing.assert_allclose(whole.compute(), parts.compute(), rtol=1e-6)


@pytest.mark.parametrize("method", ["median", "fit"])
def test_without_a_spectrum_nothing_is_flagged(method):
    study = ragged([3000, 0]).compute()
    study.signal[0, 0] = 7
    found = emgxr.spectral_outliers(study, method)
    assert found.score.isnull().values.tolist() == [[True, False], [True, True]]
    assert (found.frequency.isnull() == found.score.isnull()).all()
    assert found.flag.dtype == bool and not found.flag.values[found.score.isnull()].any()


def test_gaps_in_every_frame_are_reported():
    x = noise(3000)
    x[np.arange(3000) % 400 < 10] = np.nan
    with pytest.warns(EmgWarning, match="segment=1 s"):
        emgxr.spectral_outliers(emgxr.from_array(x, 1000)).compute()


def test_it_is_lazy(no_compute):
    assert emgxr.spectral_outliers(emgxr.simulate(trials=2)).flag.chunks


def test_selections_and_the_record_give_the_same():
    study = emgxr.simulate(duration=3)
    found = emgxr.spectral_outliers(study, band=np.array([20, 450])).compute()
    (step,) = json.loads(found.attrs["steps"])
    place = {"participant": "02", "channel": "EMG2"}
    again = getattr(emgxr, step.pop("name"))(study.transpose().sel(place), **step)
    xr.testing.assert_identical(again.compute(), found.sel(place))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fitt"}, 'Did you mean "fit"'),
        ({"threshold": 0}, "threshold=0"),
        ({"band": (20, 1500)}, "ends at 1000 Hz"),
        ({"band": 20}, "two edges"),
        ({"band": (1, 5)}, "No frequency is left"),
        ({"segment": 0.005}, "No frequency is left"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(EmgError, match=message):
        emgxr.spectral_outliers(emgxr.simulate(), **options)
