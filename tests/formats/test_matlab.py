"""MAT-files in the layouts of labs and vendors, each written as version 5, 7 and 7.3."""

import json
import warnings

import hdf5storage
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import emgxr
from emgxr.errors import EmgError, EmgWarning
from emgxr.formats.recording import NotARecordingError
from emgxr.study.channels import choose
from tests.formats.test_support import names, noise, opened, values

N = 1200
DATA = noise(N, 3)
TIME = np.arange(N) / 2000


def cell(*items, shape=None):
    return np.fromiter(items, object).reshape(shape or (1, -1))


@pytest.fixture(params=["5", "7", "7.3"])
def save(request, tmp_path):
    def saved(**variables):
        path = tmp_path / "a.mat"
        if request.param == "7.3":
            hdf5storage.savemat(
                str(path), variables, store_python_metadata=False, truncate_existing=True
            )
        else:
            savemat(path, variables, do_compression=request.param == "7")
        return path

    saved.version = request.param
    return saved


def loaded(path, rate=None):
    """The channels that a study takes unasked, and their values."""
    recording = opened(path, rate)
    assert not recording.ambiguous
    picks = list(choose(recording.channels, None).picks)
    return [recording.channels[k] for k in picks], values(recording, picks)


@pytest.mark.parametrize(
    "data",
    [DATA, DATA.T, DATA[None], (DATA * 99).astype("i2")],
    ids=["columns", "rows", "3 axes", "counts"],
)
def test_time_runs_along_the_long_side_of_a_plain_matrix(save, data):
    channels, found = loaded(save(anything=data, Fs=2000.0, subject=3.0))
    assert [(c.name, c.rate) for c in channels] == [("1", 2000), ("2", 2000), ("3", 2000)]
    np.testing.assert_array_equal(found, data if len(data) == 3 else data.squeeze().T)


def test_version_4_is_read(tmp_path):
    savemat(tmp_path / "a.mat", {"emg": DATA, "fs": 2000.0}, format="4")
    np.testing.assert_array_equal(loaded(tmp_path / "a.mat")[1], DATA.T)


def test_no_rate_is_assumed(save):
    with pytest.raises(EmgError, match="sampling_rate="):
        emgxr.open_study(save(emg=DATA, fs_force=100.0, freq=1.5))


def test_ninapro_gives_its_emg_and_not_the_larger_glove(save):
    steps = np.repeat([0.0, 1, 2], N // 3)[:, None]
    path = save(
        emg=DATA,
        glove=noise(N, 22),
        acc=noise(N, 36),
        stimulus=steps,
        rerepetition=steps,
        frequency=200.0,
    )
    channels, found = loaded(path)
    assert [channel.rate for channel in channels] == [200] * 3
    np.testing.assert_array_equal(found, DATA.T)
    study = emgxr.open_study(path, channels=["glove_2", "stimulus"])
    np.testing.assert_array_equal(study.signal[0], [noise(N, 22)[:, 1], steps[:, 0]])


def test_a_struct_gives_names_units_and_its_own_rate(save):
    own = {"data": DATA, "labels": cell("TA", "SOL", "Tríceps"), "units": "mV", "rate": 2000.0}
    channels, found = loaded(
        save(trial={"EMG": own, "markers": {"data": noise(5000, 9), "rate": 100.0}})
    )
    assert [(c.name, c.rate, c.unit) for c in channels] == [
        (n, 2000, "mV") for n in ("TA", "SOL", "Tríceps")
    ]
    np.testing.assert_array_equal(found, DATA.T)


def test_a_rate_named_for_the_emg_comes_before_another(save):
    channels, _ = loaded(save(emg=DATA, kin=noise(300, 4), fs=500.0, fs_emg=2000.0))
    assert {channel.rate for channel in channels} == {2000}


def test_vectors_of_one_length_are_channels_on_their_time_vector(save):
    path = save(s={"TA": DATA[:, 0], "SOL": DATA[:, 1], "time": TIME + 3, "heelStrikes": noise(12)})
    recording = opened(path)
    assert (sorted(names(recording)), recording.channels[0].rate, recording.start) == (
        ["SOL", "TA"],
        2000,
        3,
    )


def test_times_from_linspace_do_not_bend_the_stated_rate(save):
    channels, _ = loaded(save(emg=DATA, fs=2000.0, t=np.linspace(0, N / 2000, N)))
    assert channels[0].rate == 2000


def test_a_name_that_merely_resembles_time_is_a_channel(save):
    path = save(emg_t=DATA[:, 0], emg_b=DATA[:, 1], emg_time=TIME)
    assert {(c.name, c.rate) for c in loaded(path)[0]} == {("emg_t", 2000), ("emg_b", 2000)}


def test_named_counters_are_no_channels(save):
    table = np.c_[np.arange(N) // 10, np.arange(N) % 10, TIME * 1000, DATA[:, 0]]
    path = save(data=table, colheaders=cell("Frame", "Sub Frame", "Time (ms)", "TA (mV)"))
    assert [(c.name, c.unit, c.rate) for c in opened(path).channels] == [("TA", "mV", 2000)]


def test_raw_emg_is_preferred_and_an_envelope_is_not(save):
    _, found = loaded(save(emg_raw=DATA, emg_filtered=DATA / 2, fs=2000.0))
    np.testing.assert_array_equal(found, DATA.T)
    assert "several arrays" in opened(save(data=DATA, emg_envelope=abs(DATA))).ambiguous


def test_a_jump_in_the_time_vector_becomes_nan(save):
    kept = np.r_[:400, 700:N]
    expected = np.full_like(DATA, np.nan)
    expected[kept] = DATA[kept]
    np.testing.assert_array_equal(loaded(save(emg=DATA[kept], t=TIME[kept]))[1], expected.T)


@pytest.mark.parametrize(("first", "rate"), [(TIME, 2000), (np.arange(1.0, N + 1), None)])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_first_column_of_time_or_counts_is_no_channel(save, first, rate, turn):
    channels, found = loaded(save(data=turn(np.c_[first, DATA])))
    assert [(c.name, c.rate) for c in channels] == [("1", rate), ("2", rate), ("3", rate)]
    np.testing.assert_array_equal(found, DATA.T)


def test_delsys_channels_each_have_their_rate_and_length(save):
    data, time = DATA.T.copy(), np.tile(TIME, (3, 1))
    data[1, 120:], time[1, 120:], time[1, :120] = 0, 0, TIME[::10]
    labels = np.array(["R TA: EMG 1  ", "R TA: ACC.X 1", "L TA: EMG 2  "])
    labels = cell(*labels) if save.version == "7.3" else labels
    for clock in ({"Time": time}, {}):
        path = save(Channels=labels, Data=data, Fs=np.array([[2000.0], [200], [2000]]), **clock)
        assert [(c.rate, c.length) for c in opened(path).channels] == [
            (2000, N),
            (200, 120),
            (2000, N),
        ]
        channels, found = loaded(path)
        assert [channel.name for channel in channels] == ["R TA: EMG 1", "L TA: EMG 2"]
        np.testing.assert_array_equal(found, data[::2])


def test_rates_that_cannot_all_be_true_are_refused(save):
    with pytest.raises(EmgError, match="different rates"):
        opened(save(Data=DATA.T, Fs=np.array([2000.0, 200, 2000])))


def test_ot_bioelettronica_gives_the_grid_and_not_force_or_decomposition(save):
    texts = ["Vastus - GR08 (1)[uV]", "Decomposition of Vastus (1)[a.u]", "acquired data[ %(MVC)]"]
    path = save(
        Data=cell(DATA.astype("f4")),
        Description=cell(*texts, shape=(3, 1)),
        SamplingFrequency=2000.0,
        Time=cell(TIME[:, None] + 7),
    )
    channels, found = loaded(path)
    assert [(c.name, c.unit, c.rate) for c in channels] == [("Vastus - GR08 (1)", "uV", 2000)]
    np.testing.assert_array_equal(found[0], DATA[:, 0].astype("f4"))


def test_a_sig_grid_names_its_channels_by_row_and_column(save):
    grid = cell(
        np.zeros((0, 0)), DATA[None, :, 0], DATA[None, :, 1], DATA[None, :, 2], shape=(2, 2)
    )
    pulses = cell(np.arange(300.0), np.arange(400.0))
    channels, found = loaded(
        save(SIG=grid, fsamp=2048.0, ref_signal=noise(1, N), IPTs=noise(5, N), MUPulses=pulses)
    )
    assert [(c.name, c.rate) for c in channels] == [("r1c2", 2048), ("r2c1", 2048), ("r2c2", 2048)]
    np.testing.assert_array_equal(found, DATA.T)


def test_noraxon_has_a_struct_for_each_signal(save):
    signals = {
        "signal_1": {
            "name": "Ultium EMG-BICEPS RT",
            "units": "uV",
            "frequency": 2000.0,
            "data": DATA[:, 0],
        },
        "signal_2": {
            "name": "Ultium EMG-Accel Ax",
            "units": "mG",
            "frequency": 500.0,
            "data": DATA[::4, 1],
        },
    }
    channels, found = loaded(save(record_1={"movements": {"sources": {"signals": signals}}}))
    assert [(c.name, c.unit, c.rate) for c in channels] == [("Ultium EMG-BICEPS RT", "uV", 2000)]
    np.testing.assert_array_equal(found[0], DATA[:, 0])


def test_spike2_and_acqknowledge_give_an_interval(save):
    wave = {"title": "FDI", "units": "mV", "interval": 0.0002, "values": DATA[:, :1]}
    channels, _ = loaded(save(f_Ch1=wave, f_Ch31={"title": "Keyboard", "times": TIME[::100]}))
    assert [(c.name, c.unit, c.rate) for c in channels] == [("FDI", "mV", 5000)]
    channels, _ = loaded(save(data=DATA, labels=cell("a", "b", "c"), isi=0.5, isi_units="ms"))
    assert [(c.name, c.rate) for c in channels] == [("a", 2000), ("b", 2000), ("c", 2000)]


def test_labchart_blocks_are_cut_out_of_one_vector(save):
    data = noise(1, 1000)
    path = save(
        data=data,
        datastart=np.array([[1.0, 601], [301, 801]]),
        dataend=np.array([[300.0, 800], [600, 1000]]),
        samplerate=np.full((2, 2), 1000.0),
        titles=cell("EMG 1", "EMG 2"),
        unittext="V",
        unittextmap=np.ones((2, 2)),
        tickrate=np.array([[1000.0], [1000]]),
        com=np.array([[-1.0, 2, 50, 1, 1]]),
        comtext="grip",
    )
    recording = opened(path)
    assert [(c.name, c.unit) for c in recording.channels] == [("EMG 1", "V"), ("EMG 2", "V")]
    expected = np.r_[data[0, 300:600], np.full(1000, np.nan), data[0, 800:]]
    np.testing.assert_array_equal(values(recording)[1], expected)
    assert recording.events() == [(pytest.approx(1.35), 0, "grip")]


def test_several_matrices_are_told_apart_with_channels(save):
    path = save(left=DATA, right=-DATA, fs=2000.0)
    with pytest.raises(EmgError, match=r'left .*right .*channels=\["left_1", "left_2", "left_3"\]'):
        emgxr.open_study(path)
    study = emgxr.open_study(path, channels=["right_2"])
    np.testing.assert_array_equal(study.signal.values.ravel(), -DATA[:, 1])


def test_trials_in_a_struct_array_are_told_apart_with_channels(save):
    trials = np.array([[(DATA, 2000.0), (DATA[:900] + 1, 2000.0)]], [("emg", "O"), ("fs", "O")])
    with pytest.raises(EmgError, match=r"trial\(1\)\.emg .*trial\(2\)\.emg .*channels="):
        emgxr.open_study(save(trial=trials))
    study = emgxr.open_study(save(trial=trials), channels=["trial(2).emg_3"])
    np.testing.assert_array_equal(study.signal.values.ravel(), DATA[:900, 2] + 1)


def test_a_nearly_square_matrix_needs_its_orientation_told(save):
    data = noise(60, 64)
    with pytest.raises(EmgError, match=r'60 × 64.*"emg_column1".*"emg_row1"'):
        emgxr.open_study(save(emg=data, fs=2000.0))
    study = emgxr.open_study(save(emg=data, fs=2000.0), channels=["emg_row2"])
    np.testing.assert_array_equal(study.signal.values.ravel(), data[1])
    np.testing.assert_array_equal(loaded(save(emg=data, time=TIME[:60]))[1], data.T)


def trials(path, **options):
    return emgxr.open_study(path, chunks=170, **options).signal.squeeze("participant")


@pytest.mark.parametrize("order", [(2, 1, 0), (1, 2, 0), (0, 1, 2)], ids=str)
def test_a_third_axis_holds_trials_and_its_neighbour_is_no_recording(save, order):
    expected = noise(6, 4, 500)
    path = save(data=expected.transpose(order), other=noise(500), fs=2000.0)
    said = " × ".join(["trials", "channels", "samples"][axis] for axis in order)
    with pytest.warns(EmgWarning, match=f"read as {said}"):
        np.testing.assert_array_equal(trials(path), expected)


def test_names_or_counts_say_which_axis_holds_the_trials(save):
    expected = noise(6, 3, 500)
    found = trials(save(emg=expected.T, names=cell("a", "b", "c"), fs=2000.0))
    assert found.channel.values.tolist() == ["a", "b", "c"]
    found = trials(save(emg=expected.transpose(2, 0, 1), ntrials=6.0, fs=2000.0))
    np.testing.assert_array_equal(found, expected)


def test_sweeps_of_one_channel_are_not_channels(save):
    with pytest.warns(EmgWarning, match="500 × 1 × 6"):
        assert trials(save(data=noise(500, 1, 6), fs=2000.0)).shape == (6, 1, 500)


@pytest.mark.parametrize(
    "data",
    [noise(900, 2, 60).cumsum(axis=2), noise(50, 4, 60), noise(90, 3, 4, 2)],
    ids=["windows", "no long side", "four axes"],
)
def test_a_cube_whose_time_is_in_doubt_is_refused(save, data):
    with pytest.raises(EmgError, match=r"data is \d+ × .*from_array"):
        opened(save(data=data, fs=2000.0))


def test_delsys_zeros_are_no_signal_though_the_times_run_on(save):
    rates = np.array([[2000.0], [1250], [1250], [125]])
    data = noise(4, 408) * (np.arange(408) < 0.2 * rates)
    data[2] = 0  # A dead sensor is as long as its like.
    labels = cell("TA: EMG 1", "SOL: EMG 2", "GM: EMG 3", "SOL: ACC.X 2")
    recording = opened(save(Channels=labels, Data=data, Fs=rates, Time=np.arange(408) / rates))
    assert [channel.length for channel in recording.channels] == [400, 250, 250, 25]
    same = opened(save(Channels=labels[:, 1:3], Data=data[1:3], Fs=rates[1:3]))
    np.testing.assert_array_equal(values(same), data[1:3, :250])


def test_spike2s_counts_are_scaled_and_its_markers_are_events(save):
    counts = (DATA[:, :1] * 900).astype("i2")
    about = {"interval": 0.0005, "start": 2.0}
    wave = about | {"title": "FDI", "units": "mV", "scale": 0.01, "offset": 3.0, "values": counts}
    codes = np.zeros((300, 4), "u1") + np.uint8(97)
    path = save(
        a=wave,
        b=wave | {"title": "unheard of", "start": 2.00512, "values": DATA[:, 1:2]},
        c=about | {"title": "bins", "values": (DATA[:, 2:] > 2).astype("u1")},
        d={"title": "Keyboard", "times": 2.5 + np.arange(300.0)[:, None], "codes": codes},
        e={"title": "TTL", "times": np.array([[2.1], [2.3]]), "level": np.array([[1.0], [0]])},
    )
    recording = opened(path)
    assert [(c.name, c.unit, c.emg) for c in recording.channels] == [
        ("FDI", "mV", None),
        ("unheard of", "mV", None),
        ("bins", None, False),
    ]
    np.testing.assert_allclose(values(recording, [0]), counts.T * 0.01 + 3, atol=1e-12)
    np.testing.assert_array_equal(values(recording, [1])[0], np.r_[[np.nan] * 10, DATA[:, 1]])
    assert recording.events()[:2] == [(0.1, 0.2, "TTL"), (0.5, 0, "a")]


@pytest.mark.parametrize("count", [1, 2])
def test_signals_frames_are_trials_with_their_states(save, count):
    def struct(fields, *rows):
        return np.array([[row] for row in rows], [(name, "O") for name in fields.split()])

    sweeps = noise(3, count, 200)
    channels = struct("title units", ("FDI", "mV"), ("APB", "mV"))[:count]
    frames = struct("points state label", (200.0, 1.0, "TS"), (150.0, 2.0, ""), (200.0, 1.0, "TS"))
    wave = {"start": -0.01, "interval": 2e-4, "chaninfo": channels, "frameinfo": frames}
    path = save(wave=wave | {"values": sweeps.T.copy()})
    sweeps[1, :, 150:] = np.nan
    np.testing.assert_array_equal(found := trials(path), sweeps)
    assert (found.channel.values[0], found.attrs["units"]) == ("FDI", "mV")
    events = emgxr.read_events(path)
    assert (events.label.tolist(), set(events.onset)) == (["TS", "state 2", "TS"], {0.01})


def test_megawins_blocks_are_trials_and_its_sides_tell_muscles_apart(save):
    about = {"sources": cell("Soleus", "Soleus", "TA"), "sideinfo": cell("R", "L", "R")}
    blocks = {"datablock1": {"data": DATA}, "datablock2": {"data": -DATA}}
    found = trials(save(**about, **blocks, units=cell("uV", "uV", "uV"), sampfreq=1000.0))
    assert found.channel.values.tolist() == ["Soleus R", "Soleus L", "TA"]
    assert found.attrs["units"] == "uV"
    np.testing.assert_array_equal(found, [DATA.T, -DATA.T])


def test_letters_of_16_bits_keep_their_accents(tmp_path):
    savemat(path := tmp_path / "a.mat", {"data": DATA[:, 0], "labels": "ABCDEFGH"})
    text = "Bí肌é".encode("utf-16-le")
    content = path.read_bytes().replace(
        b"\x10\0\0\0\x08\0\0\0ABCDEFGH", b"\4\0\0\0\x08\0\0\0" + text
    )
    path.write_bytes(content.replace(b"\1\0\0\0\x08\0\0\0\1", b"\1\0\0\0\4\0\0\0\1"))
    assert names(opened(path)) == ["Bí肌é"]


@pytest.fixture(params=["v7", "v7.3"])
def save_objects(request, tmp_path):
    def saved(**variables):
        with warnings.catch_warnings(action="ignore"):
            import matio

            matio.save_to_mat(str(tmp_path / "a.mat"), variables, version=request.param)
        return tmp_path / "a.mat"

    return saved


def test_a_table_has_time_muscles_and_labels(save_objects):
    gesture = pd.Categorical(np.repeat(["rest", "fist"], N // 2))
    table = pd.DataFrame({"Time": TIME, "TA": DATA[:, 0], "gesture": gesture, "SOL": DATA[:, 1]})
    path = save_objects(session={"trial": table}, mvc=noise(16, 1))
    study = emgxr.open_study(path, aux=["gesture"], chunks=500).squeeze("participant")
    assert (study.channel.values.tolist(), study.time[1]) == (["TA", "SOL"], 0.0005)
    np.testing.assert_array_equal(study.signal, DATA.T[:2])
    labels = np.array(json.loads(study.gesture.attrs["labels"]))
    np.testing.assert_array_equal(labels[study.gesture.values.astype(int)], gesture)


def test_a_timetables_row_times_give_the_rate(save_objects):
    times = pd.to_timedelta(np.arange(N) * 500_000, "ns")
    channels, found = loaded(save_objects(T=pd.DataFrame({"TA": DATA[:, 0]}, times)))
    assert [(c.name, c.rate) for c in channels] == [("TA", 2000)]
    np.testing.assert_array_equal(found[0], DATA[:, 0])


def test_a_table_that_cannot_be_decoded_is_named_unless_a_matrix_will_do(save_objects, monkeypatch):
    table = pd.DataFrame({"TA": noise(20)})
    path = save_objects(peaks=table)
    monkeypatch.setattr("matio.load_from_mat", lambda *path, **options: {})
    with pytest.raises(EmgError, match=r"the table peaks cannot be decoded.*writetable"):
        opened(path)
    np.testing.assert_array_equal(loaded(save_objects(x=DATA, peaks=table))[1], DATA.T)


def test_a_table_of_results_does_not_displace_a_matrix(save_objects):
    results = pd.DataFrame({"TA": noise(20), "SOL": noise(20)})
    np.testing.assert_array_equal(loaded(save_objects(x=DATA, peaks=results))[1], DATA.T)


@pytest.mark.parametrize("damage", [b"\x05\0\0\0\0", b"\xee\0\0\0\x08"], ids=["no axes", "type"])
def test_tags_that_would_crash_scipy_are_refused(tmp_path, damage):
    path = tmp_path / "a.mat"
    savemat(path, {"s": {"emg": DATA, "name": "a"}})
    before, _, after = path.read_bytes().rpartition(b"\x05\0\0\0\x08")
    path.write_bytes(before + damage + after)
    with pytest.raises(EmgError, match="not a sound MATLAB file"):
        opened(path)


def test_settings_alone_are_no_recording(save):
    with pytest.raises(NotARecordingError):
        opened(save(weight=71.5, name="P1", mvc=noise(4)))
