"""Steps that are right by themselves stay right after one another."""

import numpy as np
import pandas as pd
import pytest

import emgxr
from emgxr import EmgWarning

RATE = 1000
TIME = np.arange(12 * RATE) / RATE
NOISE = np.random.default_rng(0).normal(size=TIME.size)


def test_samples_that_a_file_masked_stay_out_after_blank():
    bad = (TIME > 3) & (TIME < 3.1)
    study = emgxr.from_array(NOISE * np.where(bad, 1000, 1), RATE)
    study["valid"] = study.signal.dims, ~bad[None, None]
    assert emgxr.clean(emgxr.blank(study, [8.0], 0, 0.1)).envelope.max() < 2


def test_a_drifting_offset_is_not_taken_for_an_envelope():
    study = emgxr.from_array(NOISE + np.linspace(12_000, 6000, TIME.size), RATE)
    assert emgxr.check_quality(emgxr.clean(study), raw=study).rectified.values.item() == 0


def bursts_of(x):
    study = emgxr.from_array(x, RATE).rename(signal="envelope")
    return emgxr.find_bursts(emgxr.time_normalize(study, [0, 2, 4, 6, 8]))


def test_the_bursts_of_strides_are_averaged_and_selected():
    late = 0.2 * (TIME // 2 % 2)
    x = 1 + 9.0 * ((0.4 + late < TIME % 2) & (TIME % 2 < 1.2))
    means = emgxr.average(bursts_of(x))
    np.testing.assert_allclose(means[["onset", "offset", "count"]], [[25, 60, 4]], atol=1)
    assert emgxr.describe(means).endswith("Means were taken across cycles.")
    early = emgxr.select(bursts_of(x), {"onset": {"max": 25}})
    assert early.cycle.tolist() == [0, 2] and "onset was at most 25%." in emgxr.describe(early)
    with pytest.warns(EmgWarning, match="more bursts"):
        emgxr.average(bursts_of(x + 9 * (abs(TIME - 1.7) < 0.1)))


@pytest.mark.parametrize(("rest", "top"), [(0, 1023), (512, 900)])
def test_a_line_whose_converter_flickers_is_no_channel_of_codes(rest, top):
    line = np.where(TIME % 2 // 0.2 == 5, top, rest).astype(float)
    line[137::311] += 1
    study = emgxr.from_array(NOISE, RATE).assign(TTL=("time", line))
    events = emgxr.find_events(study, "TTL")
    np.testing.assert_allclose(events.onset, np.arange(1, 12, 2), atol=0.002)
    assert set(events.label) == {"TTL"}


def test_the_events_of_a_cropped_export_are_also_on_its_own_clock(tmp_path):
    study = emgxr.from_array(TIME, RATE)
    emgxr.export(emgxr.crop(study, 2, 4), tmp_path / "out", "csv", events=[3.0])
    (events,) = (tmp_path / "out").glob("*_events.csv")
    assert pd.read_csv(events)[["onset", "file_time"]].to_numpy().tolist() == [[1, 3]]


def test_the_methods_speak_of_gaps_only_where_there_may_be_some():
    whole = emgxr.clean(emgxr.from_array(NOISE, RATE))
    for result in (whole, emgxr.extract_features(whole, ["rms", "missing"])):
        assert "skipped gaps" not in emgxr.describe(result)
        assert "none were filled" in emgxr.describe(result)
    holed = emgxr.clean(emgxr.from_array(np.where(abs(TIME - 3) < 0.1, np.nan, NOISE), RATE))
    assert "skipped gaps" in emgxr.describe(holed)
    assert "skipped gaps" in emgxr.describe(emgxr.crop(holed, 5, 6))
