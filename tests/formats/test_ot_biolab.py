"""OT Bioelettronica's archives, written as the maker's own script reads them, and its grids."""

import io
import tarfile

import numpy as np
import pytest

import emgxr
from emgxr.errors import EmgError, EmgWarning
from emgxr.formats.binary import ot_grids
from tests.formats.test_support import counts, names, opened, values


def adapter(kind, first, count, sensor, gain=1, muscle="Not a Muscle"):
    channels = "".join(
        f'<Channel ID="{sensor}" Index="{k}" Gain="1" Muscle="{muscle}" Side="Not defined"/>'
        for k in range(count)
    )
    return f'<Adapter ID="{kind}" Gain="{gain}" ChannelStartIndex="{first}">{channels}</Adapter>'


def write(path, data, adapters, model="QUATTROCENTO", *, mode="w", bits=16, more=()):
    device = (
        f'<?xml version="1.0" encoding="utf-8"?><Device Name="{model};7" SampleFrequency="2048" '
        f'DeviceTotalChannels="{len(data)}" ad_bits="{bits}"><Channels>{"".join(adapters)}'
        "</Channels></Device>"
    )
    with tarfile.open(path, mode, format=tarfile.USTAR_FORMAT) as tar:
        for name, content in [("1.xml", device.encode()), ("1.sig", data.T.tobytes()), *more]:
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return path


@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_a_grid_on_four_adapters_has_millivolts_places_force_and_markers(tmp_path, mode):
    data, path_shown = counts(66, 600), np.linspace(0, 20, 600)
    adapters = [adapter("AD4x16", 16 * k, 16, "GR08MM1305", 150, "Soleus") for k in range(4)]
    adapters += [adapter("Direct connection to Auxiliary Input", 64, 1, "Load cell", 0.5)]
    adapters += [adapter("AdapterControl", 65, 1, "Ramp")]
    marker = (
        b"<M><Marker><Milliseconds>125</Milliseconds><Description>go</Description></Marker></M>"
    )
    about = b"<P><description>path</description><unity_of_measurement>%</unity_of_measurement></P>"
    more = [("markers_0.xml", marker), ("markers_1.xml", marker)]
    more += [("2.pro", about), ("2.sip", path_shown.tobytes())]
    path = write(tmp_path / "a.otb+", data, adapters, mode=mode, more=more)

    with pytest.warns(EmgWarning, match="Ramp"):
        study = emgxr.open_study(path, aux={"Load cell": "force", "path": "path"}).squeeze()
    assert study.channel.values[-1] == "Soleus - GR08MM1305 (64)"
    # The maker's script multiplies by these two numbers.
    np.testing.assert_allclose(study.signal, data[:64] * 0.00050863, rtol=1e-5)
    np.testing.assert_allclose(study.force, data[64] * 0.1526, rtol=1e-4)
    np.testing.assert_array_equal(study.path, path_shown)
    assert (study.row.values[[0, 11, 12]].tolist(), study.column[12]) == ([1, 12, 12], 1)
    assert opened(path).events() == [(0.125, 0, "go")]


@pytest.mark.parametrize(
    ("model", "kind", "millivolts"),
    [
        ("SESSANTAQUATTRO", "AD1x64", 0.00028610),
        ("DUE", "Due", 0.00038147),
        ("SYNCSTATION", "Muovi", 0.00028610),
        ("SYNCSTATION", "Due+", 0.00024928),
    ],
)
def test_each_amplifier_has_the_makers_scale(tmp_path, model, kind, millivolts):
    recording = opened(write(tmp_path / "a.otb+", counts(2, 99), [adapter(kind, 0, 2, "x")], model))
    np.testing.assert_allclose(values(recording), counts(2, 99) * millivolts, rtol=2e-5)
    assert not recording.warnings


def test_two_grids_of_one_kind_on_one_muscle_stay_apart(tmp_path):
    adapters = [adapter("AD", 32 * k, 32, "HD10MM0804", muscle="TA") for k in range(2)]
    recording = opened(write(tmp_path / "a.otb+", counts(64, 50), adapters))
    assert names(recording)[31:33] == ["TA - HD10MM0804 (32)", "TA - HD10MM0804 #2 (1)"]
    assert len({channel.grid for channel in recording.channels}) == 2


def test_24_bits_are_named_as_unread(tmp_path):
    with pytest.raises(EmgError, match=r"does not read .*24 bits.*MAT-file"):
        opened(write(tmp_path / "a.otb+", counts(3, 50), [adapter("AD", 0, 2, "x")], bits=24))


@pytest.mark.parametrize(
    ("code", "top_row"),
    [
        ("GR08MM1305", [0, 25, 26, 51, 52]),
        ("HD04MM1305", [52, 39, 26, 13, 0]),
        ("GR10MM0808", [8, 16, 24, 32, 40, 48, 56, 64]),
        ("HD10MM0804", [1, 9, 17, 25]),
    ],
)
def test_a_grid_is_wired_as_openhdemg_has_it(code, top_row):
    drawn = np.zeros((int(code[-4:-2]), int(code[-2:])), int)
    for number, place in enumerate(ot_grids.places(code), 1):
        drawn[place] = number
    assert drawn[0].tolist() == top_row
    assert np.count_nonzero(drawn) == drawn.max() in (32, 64)


def test_an_unknown_grid_is_found_but_not_guessed():
    assert ot_grids.code_in("Biceps - IN 1 - GR100ML1305 (3)") == "GR100ML1305"
    assert ot_grids.places("GR100ML1305") is None
