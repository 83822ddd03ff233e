import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import emgxr
from emgxr import EmgError, EmgWarning
from tests import reference
from tests.signals import assert_same_samples, faulty, gappy, noise, ragged

STEPS = [
    ("notch", {"freq": 50}),
    ("notch", {"freq": [50, 317], "q": 30, "harmonics": 3}),
    ("notch", {"freq": 60, "causal": True}),
    ("bandpass", {}),
    ("bandpass", {"low": 10, "high": 300, "order": 3, "causal": True}),
    ("bandpass", {"causal": True, "edges": "scipy"}),
    ("bandpass", {"min_segment": 0}),
    ("highpass", {"freq": 20, "order": 3}),
    ("lowpass", {"freq": 6}),
    ("screen", {"n_sigma": 2, "window": 0.04}),
    ("screen", {"method": "wiener", "noise_window": 0.5, "window": 0.04}),
    *(("fill_gaps", {"method": method}) for method in ("pchip", "spline", "linear")),
    *(("smooth", {"method": method}) for method in ("rms", "boxcar", "gauss", "loess")),
    ("smooth", {"method": "gauss", "sigma": 0.002, "window": 0.2}),
]
each_step = pytest.mark.parametrize(("name", "options"), STEPS, ids=str)


def result(ds):
    return ds.get("envelope", ds.signal).values


@each_step
def test_a_step_equals_scipy_on_each_segment(name, options):
    x = gappy()
    found = getattr(emgxr, name)(emgxr.from_array(x, 1000), **options)
    expected = [getattr(reference, name)(row, 1000, **options) for row in x]
    assert_same_samples(result(found), expected, 1e-10)


@each_step
@settings(max_examples=10)
@given(case=faulty())
def test_chunks_change_nothing(name, options, case):
    x, rate, chunks = case
    study, step = emgxr.from_array(x, rate), getattr(emgxr, name)
    whole, pieces = (step(ds, **options).compute() for ds in (study, study.chunk(time=chunks)))
    assert_same_samples(result(pieces), result(whole))
    if "valid" in whole:
        xr.testing.assert_equal(pieces.valid, whole.valid)


@pytest.mark.parametrize("method", ["pchip", "spline", "linear"])
@settings(max_examples=15)
@given(case=faulty(40))
def test_fills_equal_scipy_among_lone_samples(method, case):
    x = noise(20, 40, seed=case[2][0])
    x[noise(20, 40, seed=1000 + case[2][-1]) > -0.3] = np.nan
    study = emgxr.from_array(x, 1000).chunk(time=case[2])
    expected = [reference.fill_gaps(row, 1000, method, 0.003) for row in x]
    np.testing.assert_allclose(result(emgxr.fill_gaps(study, method, max_gap=0.003))[0], expected)


@pytest.mark.parametrize("shape", [(1, 90_000), (3, 30_000), (37, 500)])
@pytest.mark.parametrize("causal", [False, True])
def test_filters_equal_scipy_however_the_lanes_are_shared(shape, causal):
    x = noise(*shape) + 40
    x[0, 300:400] = np.nan
    found = emgxr.bandpass(emgxr.from_array(x, 2000), causal=causal)
    expected = [reference.bandpass(row, 2000, causal=causal) for row in x]
    assert_same_samples(found.signal, expected, 1e-10)


def test_the_emgflow_convention_is_its_steps_in_order():
    x = gappy()
    found = emgxr.clean(emgxr.from_array(x, 1000), mains=50, convention="emgflow").compute()
    signal, envelope, valid = zip(*(reference.clean(row, 1000, 50) for row in x), strict=True)
    assert_same_samples(found.signal, signal)
    assert_same_samples(found.envelope, envelope)
    np.testing.assert_array_equal(found.valid[0], valid)


@given(faulty(40_000), st.sampled_from(["pchip", "spline"]), st.integers(0, 1200))
def test_clean_in_chunks_equals_its_steps_one_by_one(case, fill, scraps):
    x, rate, chunks = case
    x = x + np.sin(2 * np.pi * 50.1 * np.arange(x.shape[1]) / rate)
    # Segments too short to keep, which leave a gap to fill beside a seam.
    beside = x[1, chunks[0] + 20 :][:scraps]
    beside[np.arange(beside.size) % 90 < 65] = np.nan
    study = emgxr.from_array(x, rate)
    fused = emgxr.clean(study.chunk(time=chunks), mains=50, fill=fill).compute()
    level = 0.05 if fill == "spline" else None
    filtered = study.emg.remove_hum(50).emg.bandpass(skip_flat=True)
    single = filtered.emg.rectify().emg.smooth().emg.fill_gaps(fill, level=level).compute()
    for name in ("signal", "envelope"):
        assert_same_samples(fused[name], single[name])
    xr.testing.assert_equal(fused.valid, single.valid)
    assert fused.attrs == single.attrs


def test_the_record_holds_every_parameter_and_none_leaves_a_step_out():
    ds = emgxr.clean(emgxr.simulate(), mains=None, screen="hampel", fill=None, smooth="gauss")
    steps = json.loads(ds.attrs["steps"])
    assert [step["name"] for step in steps] == ["bandpass", "rectify", "screen", "smooth"]
    assert steps[-1] == {
        "name": "smooth",
        "method": "gauss",
        "window": 0.05,
        "sigma": 0.05 / 6,
        "min_segment": 0.03,
        "use_masked": False,
        "on": "envelope",
        "where": None,
    }


def test_hampel_marks_what_it_replaces_and_wiener_only_what_is_missing():
    x = noise(2000)
    x[500], x[900] = 100, np.nan
    study = emgxr.from_array(x, 1000)
    assert np.flatnonzero(~emgxr.screen(study).valid).tolist() == [500, 900]
    assert np.flatnonzero(~emgxr.screen(study, "wiener").valid).tolist() == [900]
    assert np.flatnonzero(~emgxr.fill_gaps(emgxr.screen(study)).valid).tolist() == [500, 900]


@pytest.mark.parametrize("method", ["rms", "boxcar", "gauss", "loess"])
def test_a_flat_stretch_after_a_huge_spike_smooths_to_zero(method):
    x = np.append(noise(1000), np.zeros(1000))
    x[990] = 1e12
    assert (result(emgxr.smooth(emgxr.from_array(x, 1000), method))[..., 1025:] == 0).all()


def test_a_flat_channel_filters_to_exactly_zero():
    flat = emgxr.clean(emgxr.from_array(np.full(5000, 3.3), 1000).chunk(time=999), mains=50)
    assert (flat.signal == 0).all()


def test_steps_act_on_the_envelope_unless_told_otherwise():
    x = noise(3000)
    rectified = emgxr.rectify(emgxr.from_array(x, 1000, unit="mV"))
    linear, filtered = (
        emgxr.lowpass(rectified, 6, edges="scipy"),
        emgxr.lowpass(rectified, 6, on="signal"),
    )
    assert_same_samples(linear.envelope, reference.lowpass(abs(x), 1000, 6))
    assert_same_samples(linear.signal, x)
    assert_same_samples(filtered.signal, reference.lowpass(x, 1000, 6))
    assert_same_samples(filtered.envelope, abs(x))
    assert linear.envelope.attrs["units"] == "mV"


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize(
    "where",
    [{"participant": ["01", "03"], "channel": "EMG2"}, {"source": "1$|3", "channel": {"EMG2"}}],
)
def test_where_lets_the_rest_pass_through(where, loaded):
    study = emgxr.simulate(duration=2).chunk(time=1500)
    study = study.compute() if loaded else study
    expected = study.signal.values.copy()
    for participant in (0, 2):
        expected[participant, 1] = reference.notch(expected[participant, 1], 2000, 50)
    np.testing.assert_allclose(emgxr.notch(study, 50, where=where).signal, expected, atol=1e-12)


@each_step
def test_a_recording_does_not_depend_on_the_others(name, options):
    study, step = ragged([3000, 1234, 0]), getattr(emgxr, name)
    alone = step(emgxr.from_array(study.signal.values[1, :, :1234], 1000), **options)
    for ds in (study, study.chunk(participant=-1, time=700)):
        together = result(step(ds, **options))
        assert_same_samples(together[1, :, :1234], result(alone))
        assert np.isnan(together[1, :, 1234:]).all() and np.isnan(together[2]).all()


def test_padding_that_was_filled_with_zeros_is_still_padding():
    study = ragged([3000, 1234])
    for ds in (study.fillna(0), study.fillna(0).compute()):
        xr.testing.assert_allclose(emgxr.bandpass(ds), emgxr.bandpass(study))


def test_samples_shifted_past_the_duration_are_not_dropped_in_silence():
    study = ragged([3000])
    with pytest.warns(EmgWarning, match="shift"):
        emgxr.bandpass(study.assign_coords(time=study.time + 1)).compute()


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds.sel(participant="02", channel="EMG1"),
        lambda ds: ds.isel(participant=[2, 0], trial=1),
        lambda ds: ds.transpose("time", "channel", "trial", "participant"),
        lambda ds: ds.chunk(participant=2, channel=1, time=1100),
        lambda ds: ds.stack(recording=["participant", "trial"]),
        lambda ds: ds.compute(),
    ],
)
def test_steps_and_features_are_generic_over_the_other_dims(change):
    study = emgxr.simulate(trials=2, duration=2, missing=0.002)
    cleaned = emgxr.clean(study, mains=50)
    found = emgxr.clean(change(study), mains=50)
    xr.testing.assert_allclose(found, change(cleaned), atol=1e-12)
    cube = emgxr.extract_features(cleaned, ["rms", "mnf"], segment=0.1)
    expected = change(cube.rename(feature="time")).rename(time="feature")
    found = emgxr.extract_features(found, ["rms", "mnf"], segment=0.1)
    xr.testing.assert_allclose(found, expected.transpose(*found.dims))


def test_the_rate_follows_a_strided_slice():
    x = noise(8000)
    halved = emgxr.from_array(x, 2000).isel(time=slice(1001, None, 2))
    assert_same_samples(emgxr.bandpass(halved).signal, reference.bandpass(x[1001::2], 1000))


def test_a_margin_that_gaps_have_used_up_is_reported():
    x = np.where(np.arange(12_000) % 20, np.nan, noise(12_000))
    study = emgxr.from_array(x, 1000, channel="zyg")
    with pytest.warns(EmgWarning, match='"zyg".*seam'):
        emgxr.bandpass(study.chunk(time=3000)).compute()
    assert_same_samples(emgxr.bandpass(study).signal, reference.bandpass(x, 1000))


def test_building_a_pipeline_computes_nothing(no_compute):
    study = emgxr.simulate(trials=2).chunk(time=3000)
    cleaned = study.emg.highpass(5).emg.clean(mains=50, screen="wiener", where={"source": "^01"})
    assert cleaned.emg.lowpass(6).emg.extract_features().chunks and cleaned.emg.psd().chunks


def test_steps_leave_their_input_alone():
    study = emgxr.simulate(duration=2, missing=0.01, spikes=1).compute()
    before = study.copy(deep=True)
    emgxr.extract_features(emgxr.clean(emgxr.fill_gaps(study), mains=50, screen="hampel"), "rms")
    xr.testing.assert_identical(study, before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: ds.emg.bandpass(20, 500), r"high=500 Hz is not below half .* high=475"),
        (lambda ds: ds.emg.bandpass(300, 200), "low=300 Hz is not below high=200"),
        (lambda ds: ds.emg.bandpass(order=2.5), "order=2.5"),
        (lambda ds: ds.emg.notch(-50), "freq=-50"),
        (lambda ds: ds.emg.notch([50, 600]), "freq=600"),
        (lambda ds: ds.emg.notch(50, q=0), "q=0"),
        (lambda ds: ds.emg.notch(400, q=0.5), "never settles"),
        (lambda ds: ds.emg.notch(50, min_segment=30), "longer than the longest recording"),
        (lambda ds: ds.emg.notch(50, on="envelope"), "rectify or smooth"),
        (lambda ds: ds.emg.notch(50, where={"channel": "3"}), "channel '3'.*Choose from 1, 2"),
        (lambda ds: ds.emg.notch(50, where={"muscle": "x"}), "no coord"),
        (lambda ds: ds.emg.notch(50, where={"source": "("}), "not a regular expression"),
        (lambda ds: ds.emg.smooth("gaus"), 'Did you mean "gauss"'),
        (lambda ds: ds.emg.smooth(window=0.0001), "holds 0 samples"),
        (lambda ds: ds.emg.smooth(window=1e9), "past the limit"),
        (lambda ds: ds.emg.smooth(sigma=0.01), "no effect"),
        (lambda ds: ds.emg.screen("median"), "hampel, wiener"),
        (lambda ds: ds.emg.fill_gaps(max_gap=0), "max_gap=0"),
        (lambda ds: ds.emg.clean(mains="fifty"), "50, 60 or"),
        (lambda ds: ds.emg.clean(mains=50, band=20), "two edges"),
        (lambda ds: ds.emg.rectify().emg.clean(mains=50), "already has an envelope"),
        (lambda ds: ds.drop_isel(time=[7]).emg.notch(50), "uneven.*0.006 s to 0.008 s"),
        (lambda ds: ds.isel(time=0).emg.rectify(), 'the dim "time"'),
        (lambda ds: emgxr.notch(ds.signal, 50), "to_dataset"),
    ],
)
def test_bad_options_are_refused_when_the_step_is_built(call, message, no_compute):
    with pytest.raises(EmgError, match=message):
        call(emgxr.from_array(noise(2, 2000), 1000))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: ds.emg.smooth(window=0.4), "1 recording: .*half the recording"),
        (lambda ds: ds.emg.screen(window=0.4), "half the recording"),
        (lambda ds: ds.emg.notch(50, min_segment=1), "every sample becomes NaN"),
        (lambda ds: ds.emg.notch(50, where={"source": "nobody"}), "matches nothing"),
    ],
)
def test_doubtful_options_warn_when_the_step_is_built(call, message):
    with pytest.warns(EmgWarning, match=message):
        call(ragged([2000, 500]))
