"""Evoked responses and recruitment curves, against closed forms and other programs' results."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import emgxr
from emgxr import EmgError, EmgWarning

RATE = 5000


def stimulated(sizes, background=2.0, silent_until=None, unit="uV"):
    """A stimulus each second, and 22 ms later one cycle of a sine, on an offset."""
    time = np.arange((len(sizes) + 1) * RATE) / RATE
    x = background * np.random.default_rng(0).normal(size=time.size)
    for k, size in enumerate(sizes, 1):
        late = time - k - 0.022
        x[(late > 0) & (late < (silent_until or 0) - 0.022)] *= 0.02
        x += size / 2 * np.sin(2 * np.pi * late / 0.016) * ((late >= 0) & (late < 0.016))
    return emgxr.from_array(x + 700, RATE, unit=unit), list(range(1, len(sizes) + 1))


def measured(study, onsets, **options):
    found = emgxr.evoked(emgxr.epoch(study, onsets, -0.2, 0.4), 0.015, 0.06, **options)
    return found.squeeze(["participant", "channel"]).compute()


def test_a_known_potential_is_measured_and_a_small_one_is_absent():
    found = measured(*stimulated([2000, 400, 20]))
    np.testing.assert_allclose(found.amplitude[:2], [2000, 400], rtol=0.02)
    np.testing.assert_allclose(found.latency[:2], 0.022, atol=0.0003)
    np.testing.assert_allclose(found.area[0], 1000 * 0.016 * 2 / np.pi, rtol=0.01)
    np.testing.assert_allclose(found.background, 2, rtol=0.15)
    assert found.present.values.tolist() == [True, True, False]
    assert np.isnan(found.latency[2]) and found.amplitude[2] > 20
    assert (found.area.units, found.latency.units) == ("uV·s", "s")


def test_the_limit_of_50_microvolts_holds_in_any_unit_and_is_never_assumed():
    assert measured(*stimulated([0.06, 0.04], 0.001, unit="mV")).present.values.tolist() == [1, 0]
    with pytest.warns(EmgWarning, match="threshold="):
        measured(*stimulated([500], unit=None))


def test_the_activity_of_a_contracting_muscle_is_no_response():
    assert measured(*stimulated([0] * 9 + [3000], 80)).present.values.tolist() == [0] * 9 + [1]


@pytest.mark.parametrize(("since", "expected"), [("stimulus", 0.15), ("onset", 0.128)])
def test_the_silent_period_ends_when_activity_returns(since, expected):
    found = measured(*stimulated([4000] * 4, 80, 0.15), silent_period=since)
    np.testing.assert_allclose(found.silent_period, expected, atol=0.004)
    assert f"ran from the {since}" in emgxr.describe(found)


def test_a_blink_is_the_envelope_above_its_baseline():
    time = np.arange(3000) / 1000
    x = (5 + 95 * ((time >= 1.04) & (time < 1.09))) * (-1) ** np.arange(3000)
    epochs = emgxr.epoch(emgxr.rectify(emgxr.from_array(x, 1000, unit="uV")), [1, 2], -0.1, 0.3)
    found = emgxr.evoked(epochs, 0.021, 0.15, on="envelope").squeeze().compute()
    assert (found.amplitude.values.tolist(), found.present.values.tolist()) == ([95, 0], [1, 0])
    assert float(found.latency[0]) == pytest.approx(0.04, abs=0.001)


@pytest.mark.filterwarnings("ignore:.*so it is not measured")
@settings(max_examples=8)
@given(st.integers(200, 3000), st.integers(900, 1500))
def test_chunks_change_nothing_and_a_gap_in_the_window_gives_nan(width, gap):
    study, onsets = stimulated([900, 300])
    epochs = emgxr.epoch(study, onsets, -0.2, 0.4).compute()
    whole = emgxr.evoked(epochs, 0.015, 0.06).amplitude.values.ravel()
    epochs.signal[0, 0, 0, gap] = np.nan
    found = emgxr.evoked(epochs.chunk(time=width), 0.015, 0.06).amplitude.values.ravel()
    np.testing.assert_allclose(found, [np.nan if 1075 <= gap < 1300 else whole[0], whole[1]])


def test_harmful_filters_and_mistaken_windows_are_pointed_out():
    study, onsets = stimulated([900])
    with pytest.warns(EmgWarning, match="high-pass at 20 Hz.*without clean"):
        measured(emgxr.clean(study, mains=None), onsets)
    assert measured(emgxr.highpass(study, 3), onsets).amplitude > 890
    with pytest.raises(EmgError, match="not milliseconds"):
        emgxr.evoked(emgxr.epoch(study, onsets, -0.2, 0.4), 15, 60)


def test_a_curve_is_fitted_from_a_column_of_the_events_and_replays():
    levels = np.random.default_rng(0).permutation(np.linspace(30, 90, 16))
    study, onsets = stimulated(100 + 3000 / (1 + np.exp(-0.25 * (levels - 55))), 0.5)
    epochs = emgxr.epoch(study, {"onset": onsets, "output": levels}, -0.2, 0.4)
    fitted = emgxr.recruitment(emgxr.evoked(epochs, 0.015, 0.06), "output")
    found = [fitted[name].values.item() for name in ("maximum", "half", "slope")]
    np.testing.assert_allclose(found, [3100, 55, 0.25], rtol=0.01)
    xr.testing.assert_allclose(emgxr.apply_recipe(study, fitted).compute(), fitted.compute())
    assert len(emgxr.viz.plot_recruitment(fitted).axes[0].lines) == 2


def test_a_curve_that_does_not_level_off_or_has_too_few_intensities_warns():
    x = np.arange(8.0)
    with pytest.warns(EmgWarning, match="do not level off"):
        emgxr.recruitment(xr.DataArray(np.exp(x / 2), dims="epoch"), x)
    with pytest.warns(EmgWarning, match="4 intensities or more"):
        assert emgxr.recruitment(xr.DataArray(x, dims="epoch"), x // 4).maximum.isnull()


def sweeps(path, rate, **options):
    table = pd.read_csv(path)
    study = emgxr.from_array(table.to_numpy().T[1:, None], rate, **options)
    return emgxr.epoch(study, [-table.time_ms[0] / 1000], *table.time_ms.iloc[[0, -1]] / 1000)


def test_real_potentials_agree_with_mepfeatx(recordings):
    stored, parts = pd.read_csv(recordings / "evoked" / "mep_reference.csv"), []
    for (name, start, stop), rows in stored.groupby(["set", "from_ms", "to_ms"]):
        epochs = sweeps(recordings / "evoked" / f"mep_{name}.csv", 3000, unit="uV")
        found = emgxr.evoked(epochs, start / 1000, stop / 1000).squeeze().to_dataframe()
        parts.append(found.iloc[rows.trial - 1].set_index(rows.index))
    found, there = pd.concat(parts).sort_index(), stored.amplitude_uV > 0
    np.testing.assert_allclose(found.amplitude[there], stored.amplitude_uV[there], rtol=0.015)
    assert (abs(1000 * found.latency - stored.latency_ms)[there] <= 1).mean() >= 0.9
    assert found.present[stored.amplitude_uV == 0].tolist() == [False] * 37
    assert found.present[there].all()


def test_a_real_m_wave_and_h_reflex_agree_with_the_stored_fits(recordings):
    folder = recordings / "evoked"
    stored = json.loads((folder / "hreflex_fit.json").read_text())
    levels = pd.read_csv(folder / "hreflex_reference.csv").intensity
    epochs = sweeps(folder / "hreflex.csv", 3200).squeeze().rename(participant="trial")
    m, h = (
        emgxr.recruitment(
            emgxr.evoked(epochs, *window, baseline=False, threshold=0),
            levels,
            curve=curve,
            measure="mean",
        ).compute()
        for window, curve in (((0.0081, 0.0159), "sigmoid"), ((0.0346, 0.0424), "bell"))
    )
    assert float(m.maximum) == pytest.approx(stored["m_max"], rel=0.001)
    assert float(h.maximum / m.maximum) == pytest.approx(stored["h_over_m"], rel=0.02)


def test_the_threshold_keeps_its_unit_in_the_methods_and_in_a_replay():
    study, onsets = stimulated([400, 100])
    found = emgxr.evoked(emgxr.epoch(study, onsets, -0.2, 0.4), 0.015, 0.06, threshold=200)
    assert "at least 200 µV" in emgxr.describe(found)
    again = emgxr.apply_recipe(stimulated([0.4, 0.1], 0.002, unit="mV")[0], found)
    assert again.present.values.ravel().tolist() == [True, False]


def test_a_window_that_meets_the_blanked_stretch_or_the_baseline_is_explained():
    study, onsets = stimulated([400])
    with pytest.warns(EmgWarning, match="clear of the stretch"):
        measured(emgxr.blank(study, onsets, 0, 0.016, fill="linear"), onsets)
    with pytest.raises(EmgError, match="overlaps"):
        measured(study, onsets, baseline=(-0.1, 0.02))


LEVELS = np.arange(30.0, 90, 5)
SIZES = 4 / (1 + np.exp(-0.3 * (LEVELS - 55)))


def test_a_file_for_each_intensity_gives_one_curve():
    sizes = xr.DataArray(np.outer(SIZES, [0.9, 1.1]), dims=("trial", "epoch"))
    fitted = emgxr.recruitment(sizes.assign_coords(trial=LEVELS.astype(str)), "trial")
    assert float(fitted.maximum) == pytest.approx(4)
    assert len(emgxr.viz.plot_recruitment(fitted).axes[0].lines[0].get_xdata()) == sizes.size


def test_a_cube_is_fitted_in_its_unit_and_labelled_intensities_replay():
    study, onsets = stimulated(500 * SIZES)
    cube = emgxr.extract_features(emgxr.epoch(study, onsets, 0.015, 0.06), "ptp")
    fitted = emgxr.recruitment(cube, xr.DataArray([LEVELS], dims=("participant", "epoch")))
    assert fitted.maximum.units == "uV"
    np.testing.assert_allclose(emgxr.apply_recipe(study, fitted).maximum, 2000, rtol=0.01)


def test_a_sigmoid_for_an_h_reflex_or_across_conditions_is_remarked_on():
    with pytest.warns(EmgWarning, match='curve="bell"'):
        emgxr.recruitment(xr.DataArray(SIZES * (4 - SIZES), dims="epoch"), LEVELS)
    both = xr.DataArray(
        np.r_[SIZES, 2 * SIZES], {"label": ("epoch", list("a" * 12 + "b" * 12))}, "epoch"
    )
    with pytest.warns(EmgWarning, match="all conditions together"):
        emgxr.recruitment(both, np.tile(LEVELS, 2))
