"""What a given rate or encoding changes in a text file, and MegaWin's sections."""

import numpy as np
import pytest

import emgxr
from emgxr import EmgError, EmgWarning
from emgxr.timeaxis import sampling_rate
from tests.formats.text_helpers import lines, names, opened, values
from tests.studies import labels, noise, write_csv

N = 4000
ROW = np.arange(N)
STAMPS = {
    "restart": ROW % 100 / 990,
    "wander": ROW / 1000 + 0.05 * np.sin(ROW / 700),
    "backlog at the start": np.maximum(ROW // 2 * 2 - 700, 0) / 1000,
    "stall": np.where((ROW > 1000) & (ROW < 1900), 1.9, ROW // 4 * 4 / 1000),
    "packets written at once": ROW // 120 * 0.12 + ROW % 120 * 1e-5,
    "slow packets": ROW // 8 * 8 / 960,
    "one stamp astray": np.where(ROW == 1234, 0.2, ROW / 1000),
}


@pytest.mark.parametrize("kind", STAMPS)
def test_a_given_rate_overrides_uneven_stamps_with_a_warning(tmp_path, kind):
    path = write_csv(
        tmp_path / "a.csv", {"Time": STAMPS[kind].round(6), "EMG": noise(N)}, rate=None
    )
    with pytest.warns(EmgWarning, match="stamp"):
        ds = emgxr.open_study(path, sampling_rate=1000).compute()
    assert sampling_rate(ds) == 1000
    np.testing.assert_array_equal(ds.signal, [[noise(N)]])


def test_uneven_stamps_ask_for_the_rate_and_even_ones_still_contradict_it(tmp_path):
    path = write_csv(tmp_path / "a.csv", {"Time": STAMPS["restart"], "EMG": noise(N)}, rate=None)
    with pytest.raises(EmgError, match=r"runs backwards.*sampling_rate="):
        emgxr.open_study(path)
    with pytest.raises(EmgError, match="contradicts"):
        emgxr.open_study(write_csv(path, {"EMG": noise(N)}, rate=960), sampling_rate=1000)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("肱二头肌", "gbk"), ("Бицепс", "cp1251"), ("上腕二頭筋", "shift_jis"), ("é", "utf-16-be")],
)
def test_an_encoding_gives_the_names(tmp_path, name, encoding):
    (tmp_path / "a.csv").write_bytes(
        "\n".join([f"{name},b", *lines(noise(), noise()), ""]).encode(encoding)
    )
    ds = emgxr.open_study(tmp_path, sampling_rate=1000, encoding=encoding.removesuffix("-be"))
    assert labels(ds, "channel") == [name, "b"]


def test_a_wrong_or_missing_encoding_is_pointed_out(tmp_path):
    (tmp_path / "a.csv").write_bytes("\n".join(["肱二头肌", *lines(noise()), ""]).encode("gbk"))
    for encoding in (None, "utf-8"):
        with pytest.warns(EmgWarning, match="encoding="):
            emgxr.open_study(tmp_path, sampling_rate=1000, encoding=encoding)


@pytest.mark.parametrize("point", [".", ","])
def test_megawin_sections_give_names_units_start_and_markers(tmp_path, point):
    samples = np.array([noise(50, k) for k in range(3)])
    marks = [f"\t{2 + k / 100:.5f}" for k in range(80)]
    text = ["MegaWin ASCII file", "", "[DEFINITIONS]", "ChannelCount=3", "SamplingFreq=500.000"]
    text += [
        "FirstSampleTime=2.000",
        "",
        "[COMMENT]",
        "1 2 3",
        "[SOURCE NAMES]",
        "Soleus",
        "Soleus",
    ]
    text += ["Knee", "", "[SIDE INFO]", "R", "L", "", "", "[UNITS]", "uV", "uV", "deg", "[MARKERS]"]
    text += [*marks, "", "[DATA]", *lines([""] * 50, *samples, separator="\t"), ""]
    recording = opened(tmp_path, [line.replace(".", point) for line in text], name="a.ASC")
    assert names(recording) == ["Soleus R", "Soleus L", "Knee"]
    assert [(c.unit, c.rate) for c in recording.channels] == [("uV", 500)] * 2 + [("deg", 500)]
    np.testing.assert_array_equal(values(recording), samples)
    assert recording.start == 2
    np.testing.assert_allclose([e.onset for e in recording.events()], np.arange(80) / 100)


def test_text_above_the_limit_names_it(tmp_path):
    with pytest.raises(EmgError, match="limit of 100,000 lines"):
        opened(tmp_path, "n\n" * 100_010 + "Time,EMG\n0,1\n0.001,2\n")
