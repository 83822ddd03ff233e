import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from scipy import signal

import emgxr
from emgxr import EmgError, EmgWarning
from tests.signals import faulty, noise, ragged

PAIR = ("a", "b")


def study(x, rate=1000):
    return emgxr.from_array(np.asarray(x), rate, channel=list("abc")[: len(x)])


def related(size=6000):
    """The second channel holds the first, 3 ms earlier."""
    x = noise(2, size)
    return np.stack([x[0], np.roll(x[0], -3) + x[1] + 0.5])


@pytest.mark.parametrize(("length", "overlap"), [(1000, 0.5), (333, 0.5), (400, 0.75), (250, 0)])
@pytest.mark.parametrize("rectify", [False, True])
def test_it_equals_scipys(length, overlap, rectify):
    x, options = related(), {"nperseg": length, "noverlap": int(length * overlap)}
    found = emgxr.coherence(
        study(x).chunk(time=1700), PAIR, segment=length / 1000, overlap=overlap, rectify=rectify
    ).compute()
    x = abs(x) if rectify else x
    f, expected = signal.coherence(*x, 1000, **options)
    np.testing.assert_allclose(found.frequency, f)
    np.testing.assert_allclose(found.coherence.squeeze(), expected, 1e-8)
    cross = signal.csd(*x, 1000, **options)[1]
    np.testing.assert_allclose(np.exp(1j * found.phase.values.ravel()), cross / abs(cross))


def test_the_phase_is_positive_where_the_second_muscle_leads():
    phase = emgxr.coherence(study(related(20_000)), PAIR, segment=0.1).phase.sel(frequency=50)
    assert phase.values == pytest.approx(2 * np.pi * 50 * 0.003, abs=0.15)


def test_epochs_are_summed_before_dividing_and_one_with_a_gap_is_left_out():
    x = related()
    x[1, 2100:2110] = np.nan
    epochs = emgxr.epoch(study(x), [0, 1, 2, 3, 4, 5], 0, 0.4)
    found = emgxr.coherence(epochs, {"knee": PAIR}).squeeze().compute()
    joined = x.reshape(2, 6, 1000)[:, [0, 1, 3, 4, 5], :400].reshape(2, -1)
    expected = signal.coherence(*joined, 1000, nperseg=400, noverlap=0)[1]
    np.testing.assert_allclose(found.coherence, expected, 1e-8)
    assert (found.frames, found.pair) == (5, "knee")
    assert found.limit.mean() == pytest.approx(1 - 0.05 ** (1 / 4), rel=0.03)
    assert "frames of 400 ms" in emgxr.describe(found)


def test_people_are_pooled_only_on_request():
    ds = ragged([3000, 2000]).assign_coords(channel=list(PAIR)).rename(participant="subject")
    assert emgxr.coherence(ds, PAIR).frames.values.tolist() == [[5], [3]]
    assert emgxr.coherence(ds, PAIR, pool="subject").frames.values.tolist() == [8]


def passing(pairs, overlap):
    ds = emgxr.from_array(np.array(pairs), 1000, channel=list(PAIR)).compute()
    found = emgxr.coherence(ds, PAIR, segment=0.5, overlap=overlap).sel(frequency=slice(8, 200))
    return float((found.coherence > found.limit).mean())


@pytest.mark.parametrize("overlap", [0, 0.5, 0.75])
@pytest.mark.parametrize("bursts", [False, True])
def test_unrelated_noise_passes_the_limit_one_time_in_twenty(overlap, bursts):
    gain = np.where(np.arange(20_000) % 4000 < 1000, 1, 0.05 if bursts else 1)
    assert 0.03 < passing(noise(12, 2, 20_000) * gain, overlap) < 0.07


@pytest.mark.parametrize("overlap", [0, 0.5, 0.75])
def test_unrelated_real_emg_does_too_also_when_it_bursts_together(recordings, overlap):
    parts = pd.read_csv(recordings / "heartbeat/parts.csv")
    sos = signal.butter(4, [20, 450], "band", fs=1000, output="sos")
    steady, cyclic = signal.sosfiltfilt(sos, [parts.emg_steady, parts.emg_cyclic])[:, 2000:-2000]
    level = np.sqrt(np.convolve(cyclic**2, np.ones(200) / 200, "same"))
    later = [np.roll(steady, 1300 * k) for k in range(1, 10)]
    assert 0.03 < passing([(steady, y) for y in later], overlap) < 0.07
    assert 0.03 < passing([(cyclic, y * level) for y in later], overlap) < 0.07


@settings(max_examples=6)
@given(faulty())
def test_chunks_change_neither_it_nor_a_spectrogram(case):
    x, rate, chunks = case
    whole, parts = study(x, rate), study(x, rate).chunk(time=chunks, channel=1)
    for call in (
        lambda ds: emgxr.coherence(ds, PAIR, segment=0.2, overlap=0.7).drop_vars("phase"),
        lambda ds: emgxr.psd(ds, window=0.3, step=0.11, segment=0.1),
    ):
        xr.testing.assert_allclose(call(parts).compute(), call(whole).compute(), rtol=1e-6)


def test_one_frame_or_a_flat_channel_gives_nan_instead_of_one():
    for x in (related(1200), np.where(np.arange(6000) % 900 < 10, np.nan, related())):
        with pytest.warns(EmgWarning, match="fewer than two frames .* segment=0.25"):
            assert emgxr.coherence(study(x), PAIR).coherence.isnull().values.all()
    found = emgxr.coherence(study([noise(4000), np.full(4000, 0.1)]), PAIR).compute()
    assert found.coherence.isnull().all() and found.limit.isnull().all()


def test_rectifying_an_offset_is_warned_of():
    with pytest.warns(EmgWarning, match="Remove its offset"):
        emgxr.coherence(study(related() + 512), PAIR, rectify=True).compute()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"overlap": 50}, "overlap=50"),
        ({"pool": "channel"}, "pool="),
        ({"confidence": 95}, "share"),
    ],
)
def test_bad_options_are_refused_at_once(options, message, no_compute):
    with pytest.raises(EmgError, match=message):
        emgxr.coherence(study(related()), PAIR, **options)


def test_a_spectrogram_equals_scipys():
    x = noise(3000)
    found = emgxr.psd(emgxr.from_array(x, 1000), window=0.25, step=0.1).squeeze()
    f, times, expected = signal.spectrogram(x, 1000, "hann", 250, 150)
    np.testing.assert_allclose(found.T, expected, 1e-8)
    np.testing.assert_allclose([*found.frequency, *found.window], [*f, *times])


def test_the_plots_draw_the_values_into_given_axes():
    ds = study(related())
    found, spectra = emgxr.coherence(ds, PAIR), emgxr.psd(ds, window=0.5)
    figure, axes = plt.subplots(3)
    assert emgxr.viz.plot_coherence(found, band=(5, 60), ax=axes[0]) is figure
    for line, name in zip(axes[0].lines, ("coherence", "limit"), strict=True):
        np.testing.assert_allclose(line.get_ydata(), found[name].values[0, 0, 5:61])
    emgxr.viz.plot_spectrogram(spectra, ax=axes[1:])
    drawn = axes[2].collections[0].get_array()
    np.testing.assert_allclose(drawn, 10 * np.log10(spectra.values[0, 1, :, 1:].T))
    with pytest.raises(EmgError, match="must hold 2 axes"):
        emgxr.viz.plot_spectrogram(spectra, ax=axes[0])
    with pytest.raises(EmgError, match="window="):
        emgxr.viz.plot_spectrogram(emgxr.psd(ds))
    plt.close(figure)
