"""Public files as devices wrote them, against the readings in the folder's cases.json."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import pytest

import emgxr
from emgxr.errors import EmgWarning
from emgxr.timeaxis import sampling_rate

_FOLDER = os.environ.get("EMGXR_RECORDINGS")
CASES = {
    name: case | {"file": f"{folder}/{case['file']}"}
    for folder in (("exports", "more-exports") if _FOLDER else ())
    for name, case in json.loads(Path(_FOLDER, folder, "cases.json").read_bytes()).items()
} or {"all": {}}


def opened(recordings, name, **more):
    case = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EmgWarning)
        return emgxr.open_study(recordings / case["file"], **case["options"], **more)


@pytest.mark.parametrize("name", CASES)
def test_an_export_is_read_as_its_case_says(recordings, name):
    case, study = CASES[name], opened(recordings, name)
    channels = study.channel.values.tolist()
    if isinstance(case["channels"], int):
        assert len(channels) == case["channels"]
    else:
        assert set(case["channels"]) <= set(channels)
    assert not set(case["not_channels"]) & set(channels)
    assert sampling_rate(study) == pytest.approx(case["sampling_rate"], rel=1e-6)
    if case["unit"]:
        assert study.signal.attrs["units"] == case["unit"]

    first = channels[0] if isinstance(case["channels"], int) else case["channels"][0]
    values = study.signal.sel(channel=first).values.ravel()
    values = values[~np.isnan(values)]
    assert values.size == case["present"]
    if case["any_scale"]:
        values = (values - values.mean()) / values.std() * case["sd"] + case["mean"]
    found = [*values[:3], values.mean(), values.std()]
    expected = [*case["first3"], case["mean"], case["sd"]]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6 * case["sd"])


@pytest.mark.parametrize("name", [n for n, case in CASES.items() if "events" in case] or ["all"])
def test_an_export_has_the_events_that_its_case_says(recordings, name):
    expected, study = CASES[name]["events"], opened(recordings, name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EmgWarning)
        events = emgxr.read_events(recordings / CASES[name]["file"])
    assert len(events) == expected["count"]
    # The cases count on the file's own clock, and a study from its first sample.
    first = events["onset"].min() + study.start.item()
    assert first == pytest.approx(expected["first_onset"], abs=1e-6)
