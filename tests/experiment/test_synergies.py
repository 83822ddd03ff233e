"""Synergies and co-contraction, against known factors and other programs' results."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import emgxr
from emgxr import EmgError, EmgWarning

WEIGHTS = np.kron(np.eye(4), [[1.0], [0.6], [0.3]]) + 0.02


def walker(centres, strides=3, seed=0):
    """Twelve muscles, driven by one burst a stride from each of the first synergies."""
    phase = np.arange(100 * strides + 1) / 100 % 1
    bursts = np.exp(-(((phase - np.array(centres)[:, None]) / 0.05) ** 2))
    noise = np.random.default_rng(seed).uniform(0, 0.01, (12, phase.size))
    return WEIGHTS[:, : len(centres)] @ bursts + noise


def cycles_of(*people, unit="%"):
    return emgxr.time_normalize(emgxr.from_array(np.stack(people), 100, unit=unit), [0, 1, 2, 3])


def cosines(found, truth):
    alike = (found / np.linalg.norm(found, axis=0)).T @ (truth / np.linalg.norm(truth, axis=0))
    return alike[linear_sum_assignment(-alike)]


def test_known_synergies_are_found_ordered_padded_and_matched():
    cycles = cycles_of(walker([0.1, 0.35, 0.6, 0.85]), walker([0.8, 0.5, 0.2]))
    found = emgxr.synergies(cycles, starts=2)
    assert found.n_synergies.values.tolist() == [4, 3]
    assert cosines(found.weights.values[0], WEIGHTS).min() > 0.99
    assert found.weights.values[1, :, :3].argmax(0).tolist() == [6, 3, 0]
    assert found.weights[1, :, 3].isnull().all()
    np.testing.assert_array_equal(found.match, [[1, 2, 3, 4], [3, 2, 1, np.nan]])
    rebuilt = (found.weights * found.activation).sum("synergy").transpose(*cycles.signal.dims)
    np.testing.assert_allclose(rebuilt, cycles.signal, atol=0.02)
    lined_up = emgxr.synergies(cycles, starts=2, matched=True).weights
    np.testing.assert_allclose(lined_up[0, :, :3], lined_up[1, :, :3], atol=0.03)
    assert len(emgxr.viz.plot_synergies(found).axes) == 8


def test_a_muscles_gain_and_other_people_change_nothing():
    x = walker([0.1, 0.35, 0.6, 0.85])
    alone = emgxr.synergies(cycles_of(x, unit="mV"), 4)
    loud = x * np.geomspace(1, 1000, 12)[:, None]
    among = emgxr.synergies(cycles_of(loud, walker([0.3]), unit="mV"), 4)
    np.testing.assert_allclose(among.weights[0], alone.weights[0], atol=1e-6)
    assert "scaled to its own maximum" in emgxr.describe(among)


def test_long_recordings_gaps_and_a_dead_muscle():
    x = walker([0.1, 0.35, 0.6, 0.85], strides=120)
    x[2], x[4, 500:900] = np.nan, np.nan
    with pytest.warns(EmgWarning, match="missing or flat"):
        found = emgxr.synergies(emgxr.from_array(x, 100, unit="%"), 4, starts=1).squeeze()
    kept = np.arange(12) != 2
    assert cosines(found.weights.values[kept], WEIGHTS[kept]).min() > 0.99
    np.testing.assert_array_equal(found.activation[0].isnull(), np.isnan(x[4]))
    assert found.r2 > 0.99


def test_raw_emg_and_people_under_another_name_are_refused():
    raw = emgxr.simulate(participants=2, duration=1)
    with pytest.raises(EmgError, match="needs envelopes"):
        emgxr.synergies(raw)
    with pytest.raises(EmgError, match=r"would pool group.*per="):
        emgxr.synergies(emgxr.rectify(raw).rename(participant="group"))
    with pytest.raises(EmgError, match="needs envelopes"):
        emgxr.cocontraction(emgxr.normalize(raw, raw), [("EMG1", "EMG2")]).compute()
    with pytest.warns(EmgWarning, match="not normalised"):
        emgxr.cocontraction(emgxr.rectify(raw), [("EMG1", "EMG2")])


@settings(max_examples=8)
@given(st.integers(0, 99), st.integers(37, 200))
def test_cocontraction_equals_its_formulas_over_the_instants_that_both_muscles_have(seed, width):
    rng = np.random.default_rng(seed)
    x = np.where(rng.random((2, 200)) < 0.1, np.nan, rng.normal(20, 15, (2, 200)).clip(0))
    study = emgxr.from_array(x, 100, channel=["a", "b"], unit="%").chunk(time=width)
    low, high = np.sort(x[:, np.isfinite(x).all(0)], axis=0)
    expected = {
        "falconer-winter": 2 * low.sum() / (low + high).sum(),
        "rudolph": np.sum((low * (low + high))[high > 0] / high[high > 0]) / low.size,
    }
    for method, value in expected.items():
        found = emgxr.cocontraction(study, {"knee": ("a", "b")}, method=method)
        assert found.sel(pair="knee").values.item() == pytest.approx(value)


def as_cycles(table, dim):
    wide = table.set_index([dim, "point"]).to_xarray().to_dataarray("channel")
    return wide.rename(point="percent").to_dataset(name="envelope")


def test_real_strides_agree_with_pycgm2(recordings):
    folder = recordings / "synergies"
    stored = pd.read_csv(folder / "walking_peer_cocontraction.csv")
    cycles = as_cycles(pd.read_csv(folder / "walking_envelopes.csv"), "cycle")
    pairs = stored[["a", "b"]].drop_duplicates().to_numpy().tolist()
    found = emgxr.cocontraction(cycles.isel(percent=slice(101)), pairs).transpose("pair", ...)
    np.testing.assert_allclose(found.values.ravel(), stored.falconer_winter, atol=1e-6)


def test_real_walkers_agree_with_musclesynergies(recordings):
    folder = recordings / "synergies"
    found = emgxr.synergies(as_cycles(pd.read_csv(folder / "group_envelopes.csv"), "participant"))
    rank, r2 = pd.read_csv(folder / "group_stored_summary.csv", index_col=0).to_numpy().T
    np.testing.assert_array_equal(found.n_synergies, rank)
    assert (found.r2 > r2 - 0.001).all()
    for name, stored in pd.read_csv(folder / "group_stored_weights.csv", index_col=0).groupby(
        level=0
    ):
        ours = found.weights.sel(participant=name).dropna("synergy").values
        assert cosines(ours, stored.to_numpy()[:, 1:].T.astype(float)).min() >= 0.97


def test_people_and_muscles_may_have_other_names_and_unmatched_means_are_remarked_on():
    cycles = cycles_of(walker([0.1, 0.6]), walker([0.6, 0.1]))
    renamed = cycles.rename(participant="subject", channel="muscle")
    found = emgxr.synergies(renamed, 2, starts=1)
    assert found.weights.dims == ("subject", "muscle", "synergy")
    np.testing.assert_array_equal(found.weights, emgxr.synergies(cycles, 2, starts=1).weights)
    assert "matched" not in emgxr.describe(found)
    with pytest.warns(EmgWarning, match="matched=True"):
        emgxr.average(found, over="subject")
    pair = cycles["channel"].values[:2].tolist()
    np.testing.assert_allclose(emgxr.cocontraction(renamed, pair), 0.75, atol=0.05)


def test_too_few_muscles_for_the_linear_rule_are_remarked_on():
    with pytest.warns(EmgWarning, match='rule="vaf"'):
        emgxr.synergies(cycles_of(walker([0.1, 0.35, 0.6, 0.85])[::3]), starts=1)


def test_pairs_keep_their_own_sides_strides_and_rejections():
    x = np.ones((4, 500))
    x[1, 150] = 9
    study = emgxr.from_array(x, 100, unit="%", channel=["LTA", "LSO", "RTA", "RSO"])
    strides = {"onset": [1, 2, 3, 1.5, 2.7], "label": ["left"] * 3 + ["right"] * 2}
    cycles = emgxr.reject(emgxr.time_normalize(study, strides, sides=True), max_amplitude=5)
    index = emgxr.cocontraction(cycles, [("LTA", "LSO"), ("RTA", "RSO")])
    assert index.side.values.tolist() == ["left", "right"]
    assert np.nanmax(index.duration.sel(pair="RTA-RSO")) == pytest.approx(1.2)
    means = emgxr.average(index)
    assert means.n_rejected.values.ravel().tolist() == [1, 0]
    assert "1 of 6 trials" in emgxr.describe(means)
