import numpy as np
import pytest
import xarray as xr

import emgxr
from emgxr import EmgError, EmgWarning

TIME = np.arange(6000) / 1000
HALVES = {"early": (0, 50), "late": (50, 100)}


def study(envelope):
    return emgxr.from_array(envelope, 1000, unit="mV").rename(signal="envelope")


def test_a_cycles_integral_is_in_seconds_and_its_peak_in_percent():
    bump = 2 + np.exp(-(((TIME - 2.5) / 0.05) ** 2))
    cycles = emgxr.time_normalize(study(bump), [1, 2, 4])
    cube = emgxr.extract_features(cycles, ["iemg", "peak_time", "mean"]).squeeze()
    assert cube.sel(feature="iemg").values == pytest.approx([2, 4 + 0.05 * np.sqrt(np.pi)])
    assert cube.sel(feature="peak_time", cycle=1) == 25
    np.testing.assert_allclose(cube.sel(feature="mean"), cycles.envelope.mean("percent").squeeze())
    assert cube.unit.values.tolist() == ["mV·s", "%", "mV"]
    assert cube.duration.values.tolist() == [1, 2] and cube.sampling_rate == 1000


def test_the_integrals_of_phases_add_up_and_the_record_replays(tmp_path):
    ds = study(TIME)
    cycles = emgxr.time_normalize(ds, [1, 3]).chunk(percent=30)
    cube = emgxr.extract_features(cycles, ["iemg", "max", "peak_time"], phases=HALVES)
    np.testing.assert_allclose(cube.squeeze(), [[1.5, 1.98, 49], [2.5, 3, 100]])
    emgxr.save(cube, tmp_path / "recipe.toml")
    xr.testing.assert_allclose(emgxr.apply_recipe(ds, tmp_path / "recipe.toml"), cube)
    assert "early (0 to 50%) and late (50 to 100%)" in emgxr.describe(cube)


def test_absent_cycles_are_nan_without_a_warning():
    events = {"participant": ["01", "01", "01", "02", "02"], "onset": [1, 2, 3, 1, 2]}
    ds = emgxr.rectify(emgxr.simulate(participants=2, duration=4))
    cube = emgxr.extract_features(emgxr.time_normalize(ds, events)).compute()
    assert cube.isnull().all(["channel", "feature"]).values.tolist() == [[0, 0], [0, 1]]
    assert cube.isel(cycle=0).notnull().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": ["mean", "mdf", "wl"]}, "mdf, wl cannot be measured on cycles"),
        ({"window": 0.2}, "phases="),
        ({"phases": True}, "named phases"),
        ({"phases": {"stance": (0, 0.6)}}, "in percent"),
        ({"phases": {"stance": 60}}, "start and end"),
    ],
)
def test_what_cycles_cannot_give_is_refused(options, message):
    cycles = emgxr.time_normalize(emgxr.rectify(emgxr.simulate()), [1, 2])
    with pytest.raises(EmgError, match=message):
        emgxr.extract_features(cycles, **options)


def test_cycles_of_raw_emg_are_warned_of():
    with pytest.warns(EmgWarning, match="Make an envelope"):
        emgxr.extract_features(emgxr.time_normalize(emgxr.simulate(), [1, 2]), "rms")


@pytest.mark.parametrize("points", [101, [30, 50]])
def test_stretched_phases_are_weighed_by_the_time_that_they_took(points):
    """Stance takes 1.5 s of a stride of 2 s, and is drawn as 60% of it."""
    steps = {"onset": [1, 3], "offset": [2.5, 4.5]}
    cycles = emgxr.time_normalize(
        study(TIME), steps, phases={"stance": 60, "swing": 40}, points=points
    )
    whole = emgxr.extract_features(cycles, ["iemg", "mean"]).values.ravel()
    assert whole == pytest.approx([4, 2], rel=0.01) and cycles.envelope.mean() > 2.04
    parts = emgxr.extract_features(cycles, "iemg", phases=True).squeeze().to_series()
    assert parts.to_dict() == pytest.approx({"stance": 2.625, "swing": 1.375}, rel=0.03)
    assert parts.sum() == pytest.approx(whole[0])
    assert emgxr.extract_features(emgxr.average(cycles), "iemg").values.item() == pytest.approx(
        whole[0]
    )
