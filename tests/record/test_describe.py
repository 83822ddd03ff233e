"""The methods paragraph."""

import subprocess
import sys

import numpy as np
import pytest

import emgxr
from emgxr.record import operations

STUDY = emgxr.simulate(participants=2, trials=2, duration=4)
EVENTS = {"onset": [1.0, 2.0, 3.0], "label": ["smile", "frown", "smile"]}
ZERO_PHASE = "forwards and backwards"

# Each step, with arguments that are not its defaults, and what a reader must learn of them.
CASES = [
    ("notch", {"freq": [50, 75.5], "q": 30}, ["50 and 75.5 Hz", "Q = 30", ZERO_PHASE]),
    ("notch", {"freq": 60, "harmonics": 7, "causal": True}, ["up to 7 times", "forwards only"]),
    ("bandpass", {"low": 15, "high": 400, "order": 3}, ["15 to 400 Hz", "design order 3"]),
    ("highpass", {"freq": 12}, ["high-pass filtered at 12 Hz", "Butterworth", ZERO_PHASE]),
    ("lowpass", {"freq": 6, "min_segment": 0.1}, ["low-pass filtered at 6 Hz", "than 100 ms"]),
    ("rectify", {}, ["full-wave rectified"]),
    ("screen", {"window": 0.01, "n_sigma": 4}, ["Hampel", "10 ms", "more than 4 robust"]),
    ("screen", {"method": "wiener", "noise_window": 2}, ["Wiener", "100 ms", "over 2 s"]),
    ("fill_gaps", {"method": "spline", "max_gap": 0.2}, ["cubic splines", "up to 200 ms"]),
    ("smooth", {"window": 0.125}, ["root mean square", "125 ms"]),
    ("smooth", {"method": "gauss", "sigma": 0.01}, ["Gaussian", "σ = 10 ms", "50 ms"]),
    ("smooth", {"method": "loess"}, ["tricube"]),
    ("smooth", {"method": "boxcar"}, ["moving average of absolute values"]),
    ("clean", {"mains": 60}, ["at 60 Hz", "20 to 450 Hz", "PCHIP", "none of the samples"]),
    ("resample", {"rate": 1000}, ["resampled to 1000 Hz"]),
    ("center", {}, ["subtracting the mean"]),
    ("extend", {"r": 3}, ["up to 3 samples"]),
    ("whiten", {}, ["whitened", "eigenvalues"]),
    ("epoch", {"events": EVENTS, "start": -0.25, "stop": 0.5}, ["−0.25 to 0.5 s", '"frown"']),
    ("baseline", {"start": 0, "stop": 0.5, "method": "zscore"}, ["z-scores", "0 to 0.5 s"]),
    ("baseline", {"start": 0, "stop": 1, "method": "percent"}, ["percentage of the mean"]),
    ("normalize", {"reference": {"trial": "2"}}, ["maximum", "trial 2", "participant and channel"]),
    ("normalize", {"reference": 0.25}, ["fixed value 0.25"]),
    ("time_normalize", {"events": EVENTS, "points": 51}, ["51 points", "same label"]),
    ("psd", {"segment": 0.5, "normalize": True}, ["Welch", "500 ms", "peaks", "2000 Hz"]),
    ("extract_features", {"convention": "emgflow"}, ['"emgflow" convention', "60 Hz", "2000 Hz"]),
    ("extract_features", {"features": "mdf", "band": (30, 300)}, ["median fr", "30 and 300 Hz"]),
    (
        "extract_features",
        {"features": "hudgins", "window": 0.2, "step": 0.05, "zc_threshold": 0.01},
        ["windows of 200 ms, one every 50 ms", "zero crossings", "threshold 0.01"],
    ),
    ("fatigue", {"window": 0.5, "band": (20, 400)}, ["slope", "of 500 ms", "20 and 400 Hz"]),
    ("spectral_outliers", {"threshold": 9}, ["9 dB", "20 Hz"]),
    ("spectral_outliers", {"method": "fit"}, ["5 median residuals"]),
    ("check_quality", {"mains": 60}, ["clipped", "at 60 Hz"]),
]


def test_every_step_of_a_recipe_has_words_of_its_own_or_is_recorded_as_its_parts():
    wordless = [one for one in operations.declared() if not (one.sentence or one.predicate)]
    assert [one.name for one in wordless if one.in_recipe] == ["clean"]


@pytest.mark.parametrize(("name", "options", "facts"), CASES)
def test_a_step_is_told_with_its_parameters(name, options, facts):
    paragraph = emgxr.describe(getattr(emgxr, name)(STUDY, **options))
    assert [fact for fact in facts if fact not in paragraph] == []
    assert 'The step "' not in paragraph
    assert "None" not in paragraph


def test_steps_come_in_order_and_name_what_they_act_on():
    paragraph = emgxr.describe(emgxr.lowpass(emgxr.rectify(emgxr.highpass(STUDY, 20)), 6))
    parts = ["2000 Hz", "The signal was high-pass", "rectified", "The envelope was low-pass"]
    places = [paragraph.index(part) for part in parts]
    assert places == sorted(places)


def test_the_rate_after_resampling_is_not_given_as_the_recorded_one():
    assert "sampled at" not in emgxr.describe(emgxr.resample(STUDY, 500))


def test_where_says_which_part_a_step_was_for():
    some = emgxr.notch(STUDY, 50, where={"participant": ["01", "02"], "channel": "EMG2"})
    paragraph = emgxr.describe(emgxr.bandpass(emgxr.notch(some, 60, where={"source": "^02"})))
    assert "In channel EMG2 of participants 01 and 02 only, the signal was notch" in paragraph
    assert 'In files whose path matches "^02" only' in paragraph
    assert "The signal was band-pass" in paragraph


def gappy():
    """4,000 real samples, of which 100 can be filled and 600 cannot, and an absent channel."""
    x = np.random.default_rng(0).normal(size=(2, 2, 2000))
    x[0, 0, 100:200] = x[0, 0, 1000:1600] = x[0, 1] = x[1, :, 1000:] = np.nan
    return emgxr.from_array(x, 1000).assign_coords(duration=("participant", [2.0, 1.0]))


def test_the_share_filled_leaves_out_padding_and_absent_channels():
    paragraph = emgxr.describe(emgxr.fill_gaps(gappy().chunk(time=333)))
    assert "2.5% of the samples were filled, and 15% were left missing" in paragraph


def test_a_cube_gives_the_share_that_its_feature_holds():
    cube = emgxr.extract_features(emgxr.fill_gaps(gappy()), ["rms", "missing"])
    assert (
        "11.7% of a channel's samples in each recording were filled or left" in cube.emg.describe()
    )
    assert "%" not in emgxr.describe(cube.sel(feature="rms"))


def test_a_few_filled_samples_do_not_read_as_none():
    x = np.ones(100_000)
    x[7] = np.nan
    assert "0.001% of the" in emgxr.describe(emgxr.fill_gaps(emgxr.from_array(x, 1000)))


def test_nothing_is_computed_where_nothing_was_filled(no_compute):
    assert "No step was applied" in emgxr.describe(STUDY)
    assert "Butterworth" in emgxr.describe(emgxr.extract_features(emgxr.bandpass(STUDY)))


def test_a_stored_cube_names_the_version_that_made_it(tmp_path):
    cube = emgxr.extract_features(emgxr.bandpass(STUDY), "rms")
    emgxr.save(cube, tmp_path / "cube.zarr")
    stored = emgxr.load(tmp_path / "cube.zarr")
    assert emgxr.describe(stored) == emgxr.describe(cube)
    assert "emgxr 0.0.7" in emgxr.describe(stored.assign_attrs(versions='{"emgxr": "0.0.7"}'))


def test_a_step_from_a_later_version_is_not_left_out():
    later = STUDY.assign_attrs(steps='[{"name": "denoise", "level": 3}]')
    assert '"denoise" was applied (level = 3)' in emgxr.describe(later)


@pytest.mark.parametrize("given", ["cube.zarr", STUDY.drop_attrs()])
def test_what_has_no_record_is_refused(given):
    with pytest.raises(emgxr.EmgError, match="no record of steps"):
        emgxr.describe(given)


def test_only_pictures_need_the_extra():
    script = """
import sys
sys.modules.update(matplotlib=None, panel=None, bokeh=None)
import emgxr, emgxr.viz
study = emgxr.simulate()
print(emgxr.describe(emgxr.rectify(study)))
for use in (
    lambda: emgxr.view(study),
    lambda: emgxr.viz.plot_traces(study),
    lambda: emgxr.viz.write_report(study, study, "report.html"),
):
    try:
        use()
    except emgxr.EmgError as error:
        print(error)
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert b"rectified" in said
    assert said.count(b'Install the "viz" extra') == 3
