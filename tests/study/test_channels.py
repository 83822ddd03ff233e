"""Which channels are loaded, and in what unit."""

import numpy as np
import pytest

import emgxr
from emgxr import EmgError, EmgWarning
from emgxr.formats.recording import Channel
from emgxr.formats.units import tidy_unit
from emgxr.study.channels import choose
from tests.studies import labels, noise, write_csv


def chosen(channels):
    return [channels[k].name for k in choose(channels, None).picks]


@pytest.mark.parametrize(
    ("kept", "left"),
    [
        ("ch1, ch2", "Force, AccX, GyX, VBAT, class"),
        ("TA, SO, GRF", "GRF_x, SaO2, Resp nasal, EMG_Sample_Rate"),
        ("EMG1, sEMG_2", "Channel_08, Sync, FP1_FX"),
        ("EMG_zyg, corrugator, R_TA, LeftBiceps, VL, Músculo 2", "trigger, aux"),
        ("EMG add mag, EMG temp, EMG pos delt, IMU EMG 4", "EMG sensor 1: ACC.X, EMG 2 Mag X"),
        ("EXG Channel 0, EXG Channel 1", "Accel Channel 0, Not Used, Fp1"),
        ("Right Soleus, unheard_of", "Fx1, My2, Soleus angle, ECG"),
        ("EMG force, EMG trigger", ""),
    ],
)
def test_names_mark_emg(kept, left):
    names = [name for name in f"{left}, {kept}".split(", ") if name]
    assert chosen([Channel(name, 10, 1000) for name in names]) == kept.split(", ")


def test_types_units_and_rates_mark_emg():
    typed = [("a", True), ("EMG_b", False), ("c", None), ("soleus", None)]
    assert chosen([Channel(name, 9, 1000, emg=emg) for name, emg in typed]) == ["a", "soleus"]
    units = [("a", "mV"), ("b", "deg"), ("c", "µV"), ("d", None), ("soleus", None)]
    assert chosen([Channel(name, 9, 1000, unit) for name, unit in units]) == ["a", "c", "soleus"]
    rates = [("a", 1259), ("b", 148), ("c", 2148)]
    assert chosen([Channel(name, 9, rate) for name, rate in rates]) == ["a", "c"]


@pytest.fixture
def with_others(tmp_path):
    for name in "abc":
        write_csv(tmp_path / f"{name}.csv", {"EMG_zyg": [1, 2, 3], "aux": [4, 5, 6]})
    return tmp_path


def test_one_warning_says_what_was_left_out(with_others):
    with pytest.warns(EmgWarning, match='left out: "aux".*channels="all"') as caught:
        ds = emgxr.open_study(with_others)
    assert (len(caught), caught[0].filename) == (1, __file__)
    assert labels(ds, "channel") == ["EMG_zyg"]


def test_channels_overrides_the_marks(with_others):
    assert labels(emgxr.open_study(with_others, channels="all"), "channel") == ["EMG_zyg", "aux"]
    assert labels(emgxr.open_study(with_others, channels="aux"), "channel") == ["aux"]
    ds = emgxr.open_study(with_others, channels=["aux", "EMG_zyg"])
    assert ds.signal.values[0].tolist() == [[4, 5, 6], [1, 2, 3]]
    with pytest.raises(EmgError, match=r'"emg_zig".*Did you mean "EMG_zyg"'):
        emgxr.open_study(with_others, channels=["aux", "emg_zig"])


def test_a_file_with_none_of_the_channels_is_absent(with_others):
    write_csv(with_others / "d.csv", {"other": [1, 2, 3]})
    with pytest.warns(EmgWarning, match=r"d\.csv: none of channels="):
        ds = emgxr.open_study(with_others, channels=["aux"])
    assert labels(ds, "duration") == [0.003, 0.003, 0.003, 0]


def test_one_name_in_two_cases_is_pointed_out(tmp_path):
    write_csv(tmp_path / "a.csv", {"EMG1": noise()})
    write_csv(tmp_path / "b.csv", {"emg1": noise()})
    with pytest.warns(EmgWarning, match='"EMG1" and "emg1"'):
        assert labels(emgxr.open_study(tmp_path), "channel") == ["EMG1", "emg1"]


@pytest.mark.parametrize(
    ("written", "unit"),
    [("µV", "uV"), ("μV", "uV"), ("microvolts", "uV"), ("Volts", "V"), ("[mV]", "mV"), ("N", "N")],
)
def test_a_voltage_has_one_spelling(written, unit):
    assert tidy_unit(written) == unit


def write_units(folder, **units):
    for name, unit in units.items():
        write_csv(folder / f"{name}.csv", {f"EMG ({unit})" if unit else "EMG": [1.0, 2.0, 3.0]})


def test_values_stay_in_the_files_unit(tmp_path):
    write_units(tmp_path, a="µV", b="uV")
    ds = emgxr.open_study(tmp_path)
    assert (ds.signal.units, ds.signal.values[:, 0, 0].tolist()) == ("uV", [1, 1])
    assert "unit_conversions" not in ds.attrs


def test_voltages_come_to_the_commonest_with_a_record(tmp_path):
    write_units(tmp_path, a="V", b="mV", c="mV", d="uV")
    ds = emgxr.open_study(tmp_path)
    assert (ds.signal.units, ds.signal.values[:, 0, 1].tolist()) == ("mV", [2000, 2, 2, 0.002])
    assert labels(ds, "source_unit") == ["V", "mV", "mV", "uV"]
    assert "V to mV (x 1000) in 1 file" in ds.attrs["unit_conversions"]


def test_a_unit_is_not_assumed_for_a_file_without_one(tmp_path):
    write_units(tmp_path, a="mV", b=None)
    with pytest.warns(EmgWarning, match=r"b\.csv: no unit is stated"):
        assert emgxr.open_study(tmp_path).signal.units == "a.u."


def test_units_that_do_not_convert_are_refused(tmp_path):
    write_units(tmp_path, a="mV", b="%")
    with pytest.raises(EmgError, match=r"mV in a\.csv; % in b\.csv"):
        emgxr.open_study(tmp_path)


def test_channels_of_different_kinds_keep_their_units(tmp_path):
    write_csv(tmp_path / "a.csv", {"EMG (mV)": noise(), "Force (N)": noise(), "aux": noise()})
    ds = emgxr.open_study(tmp_path, channels="all")
    assert (ds.signal.units, labels(ds, "channel_unit")) == ("a.u.", ["mV", "N", "a.u."])


def test_channels_at_two_rates_in_one_file_need_resampling(recordings):
    path = recordings / "exports/delsys-emgworks"
    with pytest.raises(EmgError, match=r"1259\.2.* Hz in .*EMG 10.*channels=\[.*aux="):
        emgxr.open_study(path, channels="all")
    every = emgxr.open_study(path, channels="all", resample=500, chunks=300)
    for name in ("Mini sensor 10: EMG 10", "Mini sensor 11: ACC.X 11"):
        alone = emgxr.resample(emgxr.open_study(path, channels=name), 500).signal.values.ravel()
        np.testing.assert_allclose(
            every.signal.sel(channel=name)[0, : alone.size], alone, atol=1e-9
        )
