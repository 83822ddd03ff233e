import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import emgxr
from emgxr import EmgError, EmgWarning, motor_units
from emgxr.cli.decompose import decompose as command
from emgxr.kernels import decomposition, spike_trains
from emgxr.kernels.peeling import Remainder
from emgxr.motor_units import grid_signal, grid_units
from tests.motor_units.simulation import agreement, identities, simulate, trains_of


def with_samples(study, x):
    return study.assign(signal=study.signal.copy(data=x[None]))


def test_every_unit_is_found_in_the_order_of_recruitment(units, truth):
    assert identities(units, truth, least=1).tolist() == [0, 1, 2, 3]
    assert units.discharges.dims == ("participant", "motor_unit", "discharge")
    assert units.potential.units == "uV" and units.used.all() and units.reason.item() == ""
    assert units.silhouette.min() > 0.92 and units.pnr.min() > 25
    for found, true in zip(trains_of(units), truth.discharges, strict=True):
        assert abs(found - true).max() < 0.003
    assert "blind source separation" in emgxr.describe(units)


def test_a_recipe_gives_the_same_units_from_any_form_of_the_study(units, truth, tmp_path):
    emgxr.save(units, tmp_path / "recipe.toml")
    other = truth.study.transpose("time", ...).chunk(channel=5, time=2777)
    xr.testing.assert_identical(
        emgxr.apply_recipe(other, tmp_path / "recipe.toml").drop_vars("force"),
        units.drop_vars("force"),
    )


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_units_are_saved_and_loaded(units, tmp_path, suffix):
    emgxr.save(units, tmp_path / f"units.{suffix}")
    loaded = emgxr.load(tmp_path / f"units.{suffix}")
    xr.testing.assert_equal(loaded, units)
    assert motor_units.measure(loaded).equals(motor_units.measure(units))


def test_hum_bad_channels_knocks_and_gaps_are_left_out(truth):
    x, time = truth.study.signal.values[0].copy(), truth.study.time.values
    x += np.linspace(50, 150, 16)[:, None] * np.sin(2 * np.pi * 60 * time) + 3000
    x += 5000 * np.exp(-(((time - 2) / 0.005) ** 2))
    x[3], x[8] = 7, np.random.default_rng(0).normal(0, 400, time.size)
    x[:, 8192:8300] = np.nan
    units = emgxr.decompose(with_samples(truth.study, x))
    assert np.flatnonzero(~units.used.values[0]).tolist() == [3, 8]
    assert units.potential.isel(channel=[3, 8]).isnull().all()
    np.testing.assert_allclose(units.gap_start.values[0], [2, 4], atol=0.12)
    identities(units, truth, least=0.88)
    # An interval across a gap is no slow discharge.
    table = motor_units.measure(units)
    assert table.interval_cv.max() < 13


@pytest.mark.parametrize("rate", [1000, 10240])
def test_other_rates(rate):
    truth = simulate(rate=rate, seconds=5)
    identities(emgxr.decompose(truth.study), truth)


def test_units_are_followed_beyond_the_stretch_without_loss_at_the_seams(monkeypatch):
    monkeypatch.setattr(grid_signal, "WHOLE", 7)
    monkeypatch.setattr(grid_signal, "STRETCH", 6)
    truth = simulate(seconds=19)
    x = truth.study.signal.values[0].copy()
    x[:, 7 * 2048 : 13 * 2048] *= 1.1
    x[5, 16 * 2048 :] = np.nan  # An electrode comes off.
    study = with_samples(truth.study, x)
    units = emgxr.decompose(study)
    identities(units, truth, least=0.99)
    edited = motor_units.edit(units, study, remove={0: (10, 11)})
    np.testing.assert_allclose(edited.silhouette, units.silhouette, atol=0.03)


def test_irregular_units_are_kept_only_on_request():
    truth = simulate(spread=0.8, units=2)
    with pytest.warns(EmgWarning, match="regular=False"):
        assert emgxr.decompose(truth.study).sizes["motor_unit"] == 0
    identities(emgxr.decompose(truth.study, regular=False), truth)


def test_two_grids_are_decomposed_apart(units, truth):
    other = simulate(muscle=1, units=2)
    second = other.study.assign_coords(channel=[f"b{k}" for k in range(16)])
    study = xr.concat(
        [truth.study, second], "channel", data_vars="minimal", compat="override", coords="minimal"
    )
    study = study.assign_coords(grid=("channel", np.repeat(["a", "b"], 16).astype(object)))
    both = emgxr.decompose(study)
    table = motor_units.measure(both)
    first = both.sel(motor_unit=table.motor_unit[table.grid == "a"].values)
    np.testing.assert_array_equal(
        first.discharges[..., : units.sizes["discharge"]], units.discharges
    )
    assert first.potential.isel(channel=slice(16, None)).isnull().all()
    number = int(table.motor_unit[table.grid == "b"].iloc[0])
    times = both.discharges.sel(motor_unit=number)
    again = motor_units.edit(motor_units.edit(both, drop=number), study, add={9: times})
    assert motor_units.measure(again).set_index("motor_unit").grid[9] == "b"


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda x: np.random.default_rng(0).normal(size=x.shape), "no train"),
        (lambda x: np.fft.irfft(np.fft.rfft(x) * np.exp(1j * np.arange(6145) ** 2)), "no train"),
        (np.zeros_like, "only 0 of 16 channels"),
        (lambda x: x * np.nan, "only 0 of 16 channels"),
        (lambda x: x[:4], "only 4 of 4 channels"),
        (lambda x: x[:, :2048], "only 1.0 s"),
    ],
)
def test_a_poor_recording_gives_no_units_and_a_reason(truth, make, reason, tmp_path):
    with pytest.warns(EmgWarning, match=reason):
        units = emgxr.decompose(emgxr.from_array(make(truth.study.signal.values[0]), 2048))
    assert units.sizes["motor_unit"] == 0 and reason in units.reason.item()
    emgxr.save(units, tmp_path / "none.zarr")
    table = motor_units.measure(emgxr.load(tmp_path / "none.zarr"))
    assert table.empty and "rate" in table


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": -1}, "seed=-1"),
        ({"band": (20, 2000)}, "does not fit"),
        ({"mains": "europe"}, "mains="),
        ({"stretch": (3, 1)}, "ends before"),
        ({"stretch": (0, 5000)}, "lasts 5000 s"),
    ],
)
def test_bad_options_are_explained(truth, options, message):
    with pytest.raises(EmgError, match=message):
        emgxr.decompose(truth.study, **options)


def test_a_low_rate_is_refused():
    with pytest.raises(EmgError, match="at 200 Hz"):
        emgxr.decompose(emgxr.from_array(np.ones((16, 2000)), 200))


def test_a_cluster_gives_the_same_units_whatever_pads_a_recording(units, truth):
    distributed = pytest.importorskip("distributed")
    study = truth.study.drop_vars("force").pad(time=(0, 500)).reindex(participant=["1", "absent"])
    study = study.assign_coords(time=np.arange(study.sizes["time"]) / 2048)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.Client(n_workers=1, threads_per_worker=1, **options):
        found = emgxr.decompose(study.persist())
    np.testing.assert_array_equal(found.discharges[0], units.discharges[0])
    assert found.discharges[1].isnull().all() and found.reason[1] == ""


def test_the_command_skips_bad_files_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "raw").mkdir()
    truths = {"a": simulate(seconds=4, units=2), "b": simulate(trial=1, seconds=5, units=3)}

    def write(name):
        header = ",".join(f"EMG{k}" for k in range(16))
        samples = truths[name].study.signal.values[0].T
        np.savetxt(f"raw/{name}.csv", samples, "%.2f", ",", header=header, comments="")

    calls, find = [], grid_units.find
    monkeypatch.setattr(grid_units, "find", lambda *given: calls.append(1) or find(*given))
    unset = dict.fromkeys(("channels", "layout", "match", "resample", "participants"))
    flags = {"study": "raw", "output": "units.zarr", "rate": 2048, "overwrite": False, **unset}
    flags |= {"skip_bad": True, "resume": True, "table": "units.csv"}
    write("a")
    (tmp_path / "raw/c.edf").write_bytes(b"cut short")
    with dask.config.set(scheduler="sync"), pytest.warns(EmgWarning):
        command(flags)
        write("b")
        command(flags)
    assert len(calls) == 2 and "1 recording already done" in capsys.readouterr().out
    units = emgxr.load("units.zarr")
    for name, truth in truths.items():
        identities(units.sel(participant=name), truth)
    assert "c.edf" in units.error.sel(participant="c").item()
    assert len((tmp_path / "units.csv").read_text().splitlines()) == 6


def test_a_train_that_mixes_two_units_is_taken_apart(truth):
    rest = Remainder(truth.study.signal.values[0], np.ones(12288, bool), 2048)
    trains = [np.rint(times * 2048).astype(int) + rest.margin for times in truth.discharges]
    mixed = rest.blank_unit().at(np.union1d(*trains[:2]))
    rest.subtract([mixed, *(rest.blank_unit().at(times) for times in trains[2:])], sweeps=2)
    parts = decomposition._taken_apart(rest, rest.units[0], rest.whitener())
    table = [[agreement(p.times / 2048, t / 2048) for t in trains[:2]] for p in parts]
    assert np.max(table, axis=0).min() > 0.9


@given(st.lists(st.floats(0, 100), min_size=2, max_size=30, unique=True))
def test_two_means_is_the_best_of_all_splits(values):
    x = np.sort(values)
    costs = [x[:k].var() * k + x[k:].var() * (x.size - k) for k in range(1, x.size)]
    below = np.clip(np.sum(x <= spike_trains.two_means(x)), 1, x.size - 1)
    assert costs[below - 1] <= min(costs) + 1e-6


@given(st.integers(1, 19))
def test_quality_does_not_depend_on_where_a_train_is_cut(hundreds):
    pulses, times = np.random.default_rng(0).normal(size=2000), np.arange(150, 1900, 100)
    pulses[times] += 20
    cut, tally = 100 * hundreds, spike_trains.Tally.of
    joined = tally(pulses[:cut], times[times < cut]).then(
        tally(pulses[cut:], times[times > cut] - cut)
    )
    noise = [
        p for t, p in enumerate(pulses) if 150 < t < 1850 and p >= 0 and abs(times - t).min() > 3
    ]
    expected = 10 * np.log10(np.mean(pulses[times] ** 2) / np.mean(np.square(noise)))
    assert joined.pulse_to_noise() == pytest.approx(expected)
    assert joined.silhouette() == pytest.approx(tally(pulses, times).silhouette(), abs=1e-4)


def test_stray_discharges_at_the_ends_are_removed_but_a_pause_within_is_kept():
    steady = np.concatenate([np.arange(50, 80), np.arange(120, 150)]) / 10
    for before, after in (([], []), ([3.0], []), ([1.0, 3.0], [17.0, 17.1])):
        times = np.concatenate([before, steady, after])
        np.testing.assert_array_equal(times[spike_trains.without_strays(times)], steady)
