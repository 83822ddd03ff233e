import numpy as np
import pytest
import xarray as xr

import emgxr
from emgxr import EmgError, EmgWarning

WRITTEN = """
[[steps]]
name = "notch"
freq = 317
q = 25
where = { participant = ["02"] }

[[steps]]
name = "clean"
mains = false
smooth = "gauss"

[[steps]]
name = "extract_features"
features = ["rms", "mdf"]
"""


@pytest.fixture
def study():
    return emgxr.simulate(duration=3, missing=0.002)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_recipe_that_a_person_wrote_equals_the_calls(study, encoding, tmp_path):
    (tmp_path / "recipe.toml").write_text(WRITTEN, encoding=encoding, newline="\r\n")
    notched = emgxr.notch(study, 317, q=25, where={"participant": ["02"]})
    expected = emgxr.extract_features(
        emgxr.clean(notched, mains=None, smooth="gauss"), ["rms", "mdf"]
    )
    xr.testing.assert_identical(emgxr.apply_recipe(study, tmp_path / "recipe.toml"), expected)


@pytest.mark.parametrize("suffix", ["toml", "zarr", "nc", "parquet"])
def test_an_earlier_output_is_reproduced_exactly(study, suffix, tmp_path):
    filtered = study.emg.notch([50, 317], harmonics=2, where={"source": "^0[13]"}).emg.highpass(9)
    smoothed = filtered.emg.screen("wiener", noise_window=1).emg.smooth("gauss", window=0.07)
    cube = smoothed.emg.extract_features(band=(20, 400), wamp_threshold=1e-4, segment=0.3)
    emgxr.save(cube, tmp_path / f"out.{suffix}")
    xr.testing.assert_identical(emgxr.apply_recipe(study, tmp_path / f"out.{suffix}"), cube)


def test_steps_already_taken_are_not_repeated(study):
    notched = emgxr.notch(study, 50)
    later = emgxr.rectify(notched)
    xr.testing.assert_identical(emgxr.apply_recipe(notched, later), later)


def test_steps_that_would_be_taken_twice_give_a_warning(study):
    with pytest.warns(EmgWarning, match="been through notch already"):
        emgxr.apply_recipe(emgxr.notch(study, 50), [{"name": "clean", "mains": 50}])


def test_a_recipe_serves_a_part_of_its_study(study):
    whole = emgxr.notch(study, 50, where={"participant": ["01", "03"]})
    with pytest.warns(EmgWarning, match="not in this study: 03"):
        part = emgxr.apply_recipe(study.isel(participant=[0, 1]), whole)
    np.testing.assert_array_equal(part.signal, whole.signal[:2])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"notch"', '"noch"', 'step 1: "noch" is not a step. Did you mean "notch"'),
        ('"notch"', '"save"', '"save" is not a step'),
        ('"notch"', '"__import__"', "is not a step"),
        ("smooth =", "smoth =", 'step 2: clean has no option "smoth". Did you mean "smooth"'),
        ("freq = 317", "", "notch needs freq"),
        ("freq = 317", "freq = 3170", "notch: freq=3170 Hz is not below"),
        ("freq = 317", 'freq = "1+1"', "not a finite number"),
        ("q = 25", "q = 2,5", "not valid TOML.*line 5"),
        ('"clean"', '"psd"', "Put it last"),
        ("[[steps]]", "[[step]]", 'Did you mean "steps"'),
    ],
)
def test_a_faulty_recipe_says_where_and_what(study, old, new, message, tmp_path):
    (tmp_path / "recipe.toml").write_text(WRITTEN.replace(old, new))
    with pytest.raises(EmgError, match=rf"recipe\.toml.*{message}"):
        emgxr.apply_recipe(study, tmp_path / "recipe.toml")
