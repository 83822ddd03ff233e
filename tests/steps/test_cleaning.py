"""The default chain and the filters' ends, against what the muscle did."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from scipy import signal

import emgxr
from emgxr import EmgError, EmgWarning, schema
from emgxr.kernels.filter_design import butterworth
from tests import reference
from tests.signals import assert_same_samples, faulty, noise
from tests.steps.test_hum import hum, muscle


def cleaned(x, rate, **options):
    return emgxr.clean(emgxr.from_array(x, rate), **options).compute().squeeze()


def feature(ds, name):
    return emgxr.extract_features(ds, name).values.squeeze()


@pytest.fixture(scope="module")
def facial(recordings):
    with pytest.warns(EmgWarning, match="share few file names"):
        return emgxr.open_study(recordings / "facial-study").compute()


@pytest.fixture(scope="module")
def walking(recordings):
    path = recordings / "exports" / "mat-struct" / "EMG_processing_tutorial_DATA.mat"
    return emgxr.open_study(path).signal.values.ravel()


def test_real_emg_without_hum_is_as_without_that_step(walking):
    xr.testing.assert_equal(cleaned(walking, 2000, mains=50), cleaned(walking, 2000, mains=None))


def test_real_hum_neither_sets_the_median_frequency_nor_rings_at_the_ends(facial):
    found = emgxr.clean(facial)
    assert feature(found, "mdf")[0, 0, 0] == pytest.approx(70, abs=5)
    peaks = found.envelope.idxmax("time")
    assert peaks.min() > 0.5 and peaks.max() < 9.5


def test_dropouts_under_real_hum_make_no_bursts(facial):
    x = facial.signal.sel(participant="01", trial="2", channel="EMG_cor").values[200:19800]
    holed = np.where((np.arange(x.size) + 800) % 1800 < 20, np.nan, x)
    intact, found = (cleaned(one, 2000, mains=50) for one in (x, holed))
    assert feature(found, "rms") / feature(intact, "rms") == pytest.approx(1, abs=0.02)
    # The muscle twitches once, at 8 s, by just as much as the automatic threshold asks.
    for ds in (intact, found):
        assert emgxr.find_bursts(ds, threshold=2).onset.round(1).tolist() == [8.0]


@pytest.mark.parametrize("fill", ["pchip", "spline", "linear"])
@pytest.mark.parametrize("smooth", ["rms", None])
def test_gaps_are_filled_at_the_level_around_them(walking, smooth, fill):
    gap = (np.arange(walking.size) + 500) % 1777 < 400
    truth, found = (
        cleaned(x, 2000, mains=None, smooth=smooth, fill=fill)
        for x in (walking, np.where(gap, np.nan, walking))
    )
    share = found.envelope[gap].mean() / truth.envelope[gap].mean()
    assert share == pytest.approx(1, abs=0.25 if fill == "spline" else 0.1)
    assert found.envelope.min() >= 0 and found.envelope.max() < 1.2 * truth.envelope.max()
    assert not found.valid[gap].any()


@pytest.mark.parametrize(
    "step",
    [
        emgxr.clean,
        lambda ds, **where: emgxr.clean(ds, mains=None, band=None, **where),
        *(emgxr.remove_hum, emgxr.bandpass, emgxr.rectify, emgxr.smooth, emgxr.fill_gaps),
    ],
)
def test_what_the_files_mask_takes_no_part(step):
    x, valid = np.array([muscle(4, 1000)] * 2), np.ones((1, 2, 4000), bool)
    x[:, 2100], valid[..., 2000:2200] = 1e4, False
    study = emgxr.from_array(x, 1000).chunk(time=2050)
    masked = study.assign(valid=(study.signal.dims, valid))
    found = step(masked, where={"channel": "1"}).compute()
    expected = step(study.where(masked.valid)).compute()
    for name in set(expected.data_vars) - {"valid"}:
        assert_same_samples(found[name].sel(channel="1"), expected[name].sel(channel="1"))
    assert found.signal.sel(channel="2").max() == 1e4


def test_samples_that_a_step_filled_are_filtered_and_masked_ones_can_be():
    x = muscle(2, 1000)
    x[900:1000] = np.nan
    filled = emgxr.fill_gaps(emgxr.from_array(x, 1000))
    assert emgxr.bandpass(filled).signal.notnull().all()
    from_files = filled.assign_attrs(steps="[]")
    assert emgxr.clean(from_files, mains=50, convention="emgflow").signal.notnull().all()


def test_zeros_before_a_signal_with_an_offset_stay_flat_and_do_not_ring():
    x = 2048 + muscle(4, 1000) + 3 * hum(4000, 1000, 50)
    x[:170] = x[2000:2100] = 0
    found = cleaned(x, 1000)
    assert (found.signal[x == 0] == 0).all() and found.envelope.max() < 2


@pytest.mark.parametrize(
    "call",
    [
        lambda ds: ds.emg.bandpass(skip_flat=True).signal,
        lambda ds: ds.emg.rectify().emg.lowpass(30).envelope,
        lambda ds: ds.emg.rectify().emg.lowpass(30, causal=True).envelope,
        lambda ds: ds.emg.rectify().emg.fill_gaps(level=0.05).envelope,
    ],
)
@settings(max_examples=8)
@given(case=faulty())
def test_chunks_change_nothing_at_flat_runs_and_in_envelopes(call, case):
    x, rate, chunks = case
    x[0, max(chunks[0] - 60, 0) :][:110] = x[1, chunks[0] + 10 :][:110] = 0
    study = emgxr.from_array(x, rate)
    assert_same_samples(call(study.chunk(time=chunks)), call(study))


def test_a_causal_filter_does_not_ring_on_an_offset():
    x = muscle(2, 1000)
    plain, offset = (emgxr.from_array(v, 1000).emg.bandpass(causal=True) for v in (x, x + 32768))
    assert_same_samples(offset.signal, plain.signal)


@pytest.mark.parametrize("causal", [False, True])
def test_a_linear_envelope_starts_at_its_level_and_stays_above_zero(causal):
    x = np.array([muscle(3, 1000, seed) for seed in range(30)])
    x[:, 1000:1500] *= 0.001
    rectified = emgxr.from_array(x, 1000).emg.bandpass().emg.rectify().compute()
    found = emgxr.lowpass(rectified, 6, causal=causal).envelope.values[0]
    np.testing.assert_allclose(np.median(found[:, [0, -1]], 0), np.sqrt(2 / np.pi), rtol=0.15)
    scipys = reference.lowpass(rectified.envelope.values[0, 0], 1000, 6, causal=causal)
    assert scipys.min() < 0 == found.min()
    np.testing.assert_allclose(found[0, 950:2050], scipys.clip(0)[950:2050], atol=1e-5)


def test_an_envelope_that_is_below_its_baseline_stays_there():
    study = emgxr.rectify(emgxr.from_array(muscle(3, 1000), 1000))
    lowered = emgxr.lowpass(study.assign(envelope=study.envelope - 0.8), 6).envelope
    np.testing.assert_allclose(lowered, emgxr.lowpass(study, 6).envelope - 0.8, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "cutoffs"), [("lowpass", [6]), ("highpass", [20]), ("bandpass", [20, 400])]
)
@pytest.mark.parametrize("order", [2, 5])
def test_corrected_cutoffs_halve_the_power_in_two_passes(name, cutoffs, order):
    tones = np.sin(2 * np.pi * np.outer(cutoffs, np.arange(9000) / 1000))
    found = getattr(emgxr, name)(
        emgxr.from_array(tones, 1000), *cutoffs, order=order, correct_cutoff=True
    )
    np.testing.assert_allclose(found.signal[..., 3000:6000].var("time"), 0.25, rtol=1e-4)
    assert "corrected for the two passes" in emgxr.describe(found)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5, 8, 11])
def test_butterworth_sections_are_scipys(order):
    for kind, cutoffs in [
        *(("lowpass", 6), ("lowpass", 400), ("highpass", 20), ("highpass", 300)),
        *(("bandpass", (20, 450)), ("bandpass", (100, 120)), ("bandpass", (10, 480))),
    ]:
        for rate in (1000, 1925.926):
            ours = butterworth(kind, cutoffs, order, rate)
            theirs = signal.butter(order, cutoffs, kind, fs=rate, output="sos")
            np.testing.assert_allclose(ours.sos, theirs, rtol=1e-12, atol=1e-300)
            np.testing.assert_allclose(ours.steady, signal.sosfilt_zi(theirs), atol=1e-11)


def test_the_default_chain_does_not_import_scipy_signal():
    code = (
        "import sys, emgxr; emgxr.clean(emgxr.from_array([0.0, 1, 0, -2] * 500, 1000));"
        "assert 'scipy.signal' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_each_convention_records_its_order_and_the_window():
    study = emgxr.simulate(participants=1, mains=60)
    for convention, names in {
        "standard": "remove_hum bandpass rectify screen smooth fill_gaps",
        "emgflow": "notch bandpass rectify screen fill_gaps smooth",
    }.items():
        found = emgxr.clean(study, screen="hampel", window=0.1, convention=convention)
        steps = {step["name"]: step for step in schema.steps_of(found)}
        assert list(steps) == names.split() and steps["smooth"]["window"] == 0.1
    assert steps["notch"]["freq"] == 60


def test_a_recipe_that_the_first_release_wrote_means_its_chain(tmp_path):
    (tmp_path / "old.toml").write_text(
        '# A recipe, written by emgxr 0.1.0.\n[[steps]]\nname = "clean"\nmains = 50\n[[steps]]\n'
        'name = "highpass"\nfreq = 1\ncausal = true\non = "envelope"\n'
    )
    x = noise(3000)
    found = emgxr.apply_recipe(emgxr.from_array(x, 1000), tmp_path / "old.toml")
    envelope = reference.clean(x, 1000, 50)[1]
    expected = reference.highpass(envelope, 1000, 1, causal=True, edges="scipy")
    assert_same_samples(found.envelope, expected)


def test_only_the_default_band_is_narrowed():
    study = emgxr.from_array(noise(2000), 200)
    with pytest.warns(EmgWarning, match=r"band=\(20, 95\)"):
        xr.testing.assert_identical(emgxr.clean(study), emgxr.clean(study, band=(20, 95)))
    with pytest.raises(EmgError, match="high=450"):
        emgxr.clean(study, band=[20, 450])
    with pytest.raises(EmgError, match=r"too low for raw EMG.*envelope=True"):
        emgxr.clean(emgxr.from_array(noise(2000), 60))


@pytest.mark.parametrize("mains", ["auto", None])
def test_rectified_input_is_named_and_offset_counts_are_not(mains):
    x = muscle(8, 1000) * (1 + 5 * (np.arange(8000) % 2000 < 600))
    rows = {"counts": np.rint(512 + 10 * x), "rectified": abs(x), "raw": x}
    rows["smooth"] = reference.smooth(x, 1000, window=0.2)
    study = emgxr.from_array(list(rows.values()), 1000, channel=list(rows)).chunk(time=3000)
    with pytest.warns(EmgWarning, match="looks rectified.*envelope=True") as caught:
        emgxr.clean(study, mains=mains).compute()
    assert len({str(one.message) for one in caught}) == 1
    assert [name for name in rows if f'"{name}"' in str(caught[0].message)] == [*rows][1::2]


@pytest.mark.parametrize(("name", "freq"), [("notch", 50), ("highpass", 20), ("bandpass", 20)])
def test_a_filter_for_raw_emg_warns_when_it_falls_on_the_envelope(name, freq):
    study = emgxr.clean(emgxr.simulate())
    with pytest.warns(EmgWarning, match="acts on this study's envelope.*before clean"):
        unasked = getattr(emgxr, name)(study, freq)
    assert unasked.attrs == getattr(emgxr, name)(study, freq, on="envelope").attrs


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: ds.rename(signal="envelope").emg.clean(), "only an envelope"),
        (lambda ds: ds.emg.clean(convention="scipy"), "standard, emgflow"),
        (lambda ds: ds.emg.clean(convention="emgflow", ecg=True), "no step for heartbeats"),
        (lambda ds: ds.emg.lowpass(6, causal=True, correct_cutoff=True), "two passes"),
        (lambda ds: ds.emg.lowpass(6, edges="odd"), "steady, scipy"),
        (lambda ds: ds.emg.fill_gaps(level=0.05), "for an envelope"),
    ],
)
def test_options_that_cannot_be_meant_are_refused(call, message):
    with pytest.raises(EmgError, match=message):
        call(emgxr.from_array(noise(2000), 1000))
