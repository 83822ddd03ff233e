"""C3D. ezc3d, which the reader does not use, writes the ordinary files."""

import struct

import ezc3d
import numpy as np
import pytest

import emgxr
from emgxr.errors import EmgError, EmgWarning
from emgxr.formats.recording import NotARecordingError
from tests.formats.test_support import names, noise, opened, values


def write(path, data, labels, *, rate=100.0, each=10, first=0, events=(), **analog):
    c3d = ezc3d.c3d()
    c3d["header"]["points"]["first_frame"] = first
    point, group = c3d["parameters"]["POINT"], c3d["parameters"]["ANALOG"]
    point["RATE"]["value"], point["LABELS"]["value"] = [rate], ["heel"]
    c3d["data"]["points"] = np.ones((4, 1, data.shape[1] // each))
    if labels:
        group["RATE"]["value"], group["LABELS"]["value"] = [rate * each], labels
        group["UNITS"]["value"] = ["V"] * len(labels)
        c3d["data"]["analogs"] = data[None]
    for name, value in analog.items():
        group[name]["value"] = value
    for event in events:
        c3d.add_event(*event)
    c3d.write(str(path))
    return path


def by_hand(path, words, processor=84, *, scale=1.0, last=None, first=1, **parameters):
    """Two channels and no markers, at 5 samples in each of 100 frames a second."""
    order = ">" if processor == 86 else "<"

    def packed(array):
        array = np.asarray(array)
        if array.dtype.kind != "f":
            return array.astype(order + "i2").tobytes()
        if processor == 85:
            return (array * 4).astype("<f4").reshape(-1, 1).view("<u2")[:, ::-1].tobytes()
        return array.astype(order + "f4").tobytes()

    def entry(name, group, body):
        return (
            struct.pack(f"{order}bb{len(name)}sh", len(name), group, name.encode(), len(body) + 2)
            + body
        )

    given = {"ANALOG_USED": 2, "ANALOG_RATE": 500.0, "POINT_RATE": 100.0}
    given |= {"ANALOG_SCALE": [1.0, 1.0]} | parameters
    groups = list(
        dict.fromkeys(
            [
                "ANALOG",
                "POINT",
                *(key.rpartition("_")[0] for key in given if key[:5] != "TRIAL"),
                "TRIAL",
            ]
        )
    )
    section = bytes([1, 80, 1, processor])
    section += b"".join(entry(name, -k, b"\0") for k, name in enumerate(groups, 1))
    for key, value in given.items():
        group = next(name for name in groups if key.startswith(name + "_"))
        shape = np.shape(value)[::-1]
        body = bytes([len(packed(value)) // np.size(value), len(shape), *shape]) + packed(value)
        section += entry(key[len(group) + 1 :], groups.index(group) + 1, body + b"\0")
    section += entry("UNITS", 1, b"\xff\2\1\2VV\0")
    last = first - 1 + words.shape[1] // 5 if last is None else last
    header = bytes([2, 80]) + packed([0, 10, first, last, 0]) + packed(scale) + packed([3, 5])
    header += packed(100.0)
    data = packed(words.T)
    path.write_bytes(
        header.ljust(512, b"\0") + section.ljust(512, b"\0") + data + bytes(-len(data) % 512)
    )
    return path


@pytest.mark.parametrize(("rate", "each"), [(100.0, 10), (59.94, 17)])
def test_analog_channels_are_what_was_written(tmp_path, rate, each):
    data = noise(3, 30 * each).astype("f4").astype(float)
    path = write(
        tmp_path / "a.c3d",
        data,
        ["TA", "Gastrocnémien", "Fz"],
        rate=rate,
        each=each,
        UNITS=["V", "mV", "N"],
    )
    recording = opened(path)
    assert [(c.name, c.unit) for c in recording.channels[:3]] == [
        ("TA", "V"),
        ("Gastrocnémien", "mV"),
        ("Fz", "N"),
    ]
    assert recording.channels[0].rate == pytest.approx(rate * each, rel=1e-7)
    np.testing.assert_array_equal(values(recording), data)


def test_events_count_from_the_first_sample_of_a_cropped_capture(tmp_path):
    events = [([1, 1.5], "Left", "Foot Off"), ([0, 60.25], "General", "Go")]
    recording = opened(
        write(tmp_path / "a.c3d", noise(1, 3000), ["EMG"], first=6000, events=events)
    )
    assert recording.start == 60
    assert recording.events() == [(0.25, 0, "Go"), (1.5, 0, "Left Foot Off")]


def test_more_than_255_channels_keep_their_labels(tmp_path):
    labels, data = [f"e{k}" for k in range(300)], noise(300, 40).astype("f4").astype(float)
    recording = opened(write(tmp_path / "a.c3d", data, labels))
    assert names(recording) == labels
    np.testing.assert_array_equal(values(recording), data)


def test_vicons_descriptions_mark_emg_but_not_motion_sensors(tmp_path):
    notes = ["Analog EMG::Voltage [1,1]", "Delsys EMG::Acceleration", "Analog Device::Voltage"]
    path = write(tmp_path / "a.c3d", noise(3, 100), ["Voltage.1", "S1.X", "v"], DESCRIPTIONS=notes)
    assert [channel.emg for channel in opened(path).channels[:3]] == [True, None, None]


def test_a_force_plates_channels_are_not_emg(tmp_path):
    plate = {"FORCE_PLATFORM_USED": 1, "FORCE_PLATFORM_CHANNEL": [[2], [1]]}
    recording = opened(by_hand(tmp_path / "a.c3d", np.ones((2, 50), int), **plate))
    assert [channel.emg for channel in recording.channels] == [None, False]


@pytest.mark.parametrize("processor", [84, 85, 86], ids=["Intel", "DEC", "MIPS"])
@pytest.mark.parametrize("kind", [int, float])
def test_every_processors_numbers_are_scaled(tmp_path, processor, kind):
    words = (noise(2, 50) * 500).astype(int).astype(kind)
    words[0, 3] = 0
    scales = {"ANALOG_SCALE": [0.5, -2.0], "ANALOG_GEN_SCALE": 0.25, "ANALOG_OFFSET": [2048, -3]}
    path = by_hand(
        tmp_path / "a.c3d", words, processor, scale=1.0 if kind is int else -1.0, **scales
    )
    expected = (words - [[2048], [-3]]) * [[0.125], [-0.5]]
    np.testing.assert_array_equal(values(opened(path)), expected)


def test_unsigned_counts_are_recognised_by_their_offset(tmp_path):
    swing = (noise(2, 50) * 500).astype(int)
    path = by_hand(tmp_path / "a.c3d", swing + 32768, ANALOG_OFFSET=[32768, 32768])
    np.testing.assert_array_equal(values(opened(path)), swing)


@pytest.mark.parametrize(
    "told",
    [
        {"last": 65535},
        {"last": 65535, "POINT_LONG_FRAMES": 70001.0},
        {"last": 65535, "TRIAL_ACTUAL_END_FIELD": [70001 - 65536, 1]},
        {"last": 70001 - 65536, "POINT_FRAMES": 70001.0},
        {"last": 70001 - 65536},
    ],
    ids=str,
)
def test_a_capture_of_more_than_65535_frames_is_read_whole(tmp_path, told):
    recording = opened(by_hand(tmp_path / "a.c3d", np.ones((2, 5 * 70001), int), **told))
    assert (recording.channels[0].length, recording.warnings) == (5 * 70001, ())


def test_rates_that_contradict_each_other_are_settled_by_the_user(tmp_path):
    path = by_hand(tmp_path / "a.c3d", np.ones((2, 50), int), ANALOG_RATE=520.0)
    with pytest.raises(EmgError, match=r"520 Hz.*500 samples.*sampling_rate=520"):
        emgxr.open_study(path)
    assert emgxr.open_study(path, sampling_rate=500).duration.item() == 0.1


def test_parameters_beyond_the_stated_blocks_are_read(tmp_path):
    path = write(tmp_path / "a.c3d", noise(40, 100), [f"muscle {k}" for k in range(40)])
    sound, data = opened(path), bytearray(path.read_bytes())
    assert data[514] > 1
    data[514] = 1
    path.write_bytes(data)
    assert opened(path).channels == sound.channels


@pytest.mark.parametrize(("name", "warned"), [("DESCRIPTIONS", False), ("LABELS", True)])
def test_a_repeated_parameter_leaves_the_first(tmp_path, name, warned):
    data = noise(2, 100).astype("f4")
    path = write(tmp_path / "a.c3d", data, ["TA", "SO"], DESCRIPTIONS=["a", "b"])
    content = path.read_bytes()
    at = content.index(name.encode(), content.index(b"ANALOG")) - 2
    link = at + 2 + len(name)
    end = link + int.from_bytes(content[link : link + 2], "little")
    copy, offset = content[at:end].replace(b"TASO", b"XXYY"), (content[16] - 1) * 512
    path.write_bytes((content[:end] + copy + content[end:])[:offset] + content[offset:])
    recording = opened(path)
    assert (names(recording), len(recording.warnings)) == (["TA", "SO"], warned)
    np.testing.assert_array_equal(values(recording), data)


def test_a_file_without_any_unit_is_taken_in_volts_with_a_warning(tmp_path):
    path = write(tmp_path / "a.c3d", noise(1, 100), ["TA"], UNITS=[""])
    with pytest.warns(EmgWarning, match="names no unit"):
        assert emgxr.open_study(path).signal.attrs["units"] == "V"


def test_a_models_angles_are_kept_beside_the_emg_on_request(tmp_path):
    c3d, seconds = ezc3d.c3d(), np.arange(200) / 100
    point, analog = c3d["parameters"]["POINT"], c3d["parameters"]["ANALOG"]
    point["RATE"]["value"], point["LABELS"]["value"] = [100.0], ["LHEE", "LKneeAngles"]
    point["UNITS"]["value"] = ["mm"]
    c3d.add_parameter("POINT", "ANGLES", ["LKneeAngles"])
    c3d.add_parameter("POINT", "ANGLE_UNITS", ["deg"])
    points = np.ones((4, 2, 200))
    points[0, 1], points[:3, 0, 50:60] = 30 * np.sin(2 * np.pi * seconds), np.nan
    analog["RATE"]["value"], analog["LABELS"]["value"] = [1000.0], ["TA"]
    analog["UNITS"]["value"] = ["V"]
    c3d["data"]["points"], c3d["data"]["analogs"] = points, noise(1, 1, 2000)
    c3d.write(str(path := tmp_path / "a.c3d"))

    assert emgxr.open_study(path, channels="all").channel.values.tolist() == ["TA"]
    study = emgxr.open_study(path, aux={"LKneeAngles_X": "knee", "LHEE_Z": "heel"}).squeeze()
    assert (study.knee.attrs["units"], study.heel.attrs["units"]) == ("deg", "mm")
    expected = 30 * np.sin(2 * np.pi * study.time)
    np.testing.assert_allclose(study.knee[200:1800], expected[200:1800], atol=0.05)
    assert study.heel[500:590].isnull().all()
    assert study.heel[1000] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("kind", [1, 2, 3, 4])
def test_a_plates_force_is_in_the_labs_axes_as_ezc3d_gives_it(tmp_path, kind):
    count = 8 if kind == 3 else 6
    path = write(tmp_path / "a.c3d", noise(count + 1, 100), [f"c{k}" for k in range(count + 1)])
    c3d = ezc3d.c3d(str(path))
    plates = c3d["parameters"]["FORCE_PLATFORM"]
    # The plate lies askew, in a lab whose y is up.
    corners = np.array([[30.0, 0, 40], [-50, 0, -20], [-20, 0, -60], [60, 0, 0]])
    given = {"USED": [1], "TYPE": [kind], "CHANNEL": np.arange(2, count + 2)[:, None]}
    given |= {"CORNERS": corners.T[..., None], "ORIGIN": np.array([[9.0], [9], [-4]])}
    for name, value in (given | {"CAL_MATRIX": noise(6, 6, 1)}).items():
        plates[name]["value"] = np.array(value)
    c3d.write(str(path))
    expected = ezc3d.c3d(str(path), extract_forceplat_data=True)["data"]["platform"][0]["force"]
    recording = opened(path)
    picks = [k for k, channel in enumerate(recording.channels) if channel.name[:6] == "Plate1"]
    found = values(recording, picks)
    np.testing.assert_allclose(found[:3], expected, atol=1e-9)
    np.testing.assert_allclose(abs(found[3]), abs(expected[1]), atol=1e-9)


@pytest.mark.parametrize(
    "name", ["gait/Gait", "exports/c3d-qualisys/Qualisys", "exports/c3d-muscle-names/Walking1"]
)
def test_a_step_on_a_plate_pushes_upwards_with_a_persons_weight(recordings, name):
    recording = opened(recordings / f"{name}.c3d")
    pick = [channel.name for channel in recording.channels].index("Plate1_vertical")
    force = values(recording, [pick])
    assert 700 < force.max() < 1000
    assert force.min() > -30


def test_a_plates_channel_is_not_in_newtons_before_its_calibration(recordings):
    units = {c.name: c.unit for c in opened(recordings / "gait/Gait.c3d").channels}
    assert (units["F1Z"], units["Plate1_vertical"]) == (None, "N")


def test_a_static_trial_without_analog_channels_is_no_recording(tmp_path):
    with pytest.raises(NotARecordingError, match="no analog channels"):
        opened(write(tmp_path / "a.c3d", noise(1, 100), []))
