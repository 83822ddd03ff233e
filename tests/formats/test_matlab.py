"""MAT-files in the layouts of labs and vendors, each written as version 5, 7 and 7.3."""

import hdf5storage
import numpy as np
import pytest
from scipy.io import savemat

import emgxr
from emgxr.errors import EmgError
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


def test_a_cube_is_refused_and_not_replaced_by_its_neighbour(save):
    with pytest.raises(EmgError, match=r"data is 500 × 4 × 6.*from_array"):
        opened(save(data=noise(500, 4, 6), other=noise(500), fs=2000.0))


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
