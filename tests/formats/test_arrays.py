"""NumPy's files and HDF5. MAT-files, which are understood alike, have more layouts tried."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import emgxr
from emgxr.errors import EmgError, EmgWarning
from emgxr.formats.binary.arrays import contiguous
from emgxr.formats.files import File
from tests.formats.test_support import counts, names, noise, opened, values

DATA = noise(1200, 3)
TIME = np.arange(1200) / 2000


@pytest.fixture(params=["npz", "packed npz", "h5"])
def save(request, tmp_path):
    def saved(**arrays):
        path = tmp_path / f"a.{request.param.split()[-1]}"
        if request.param != "h5":
            (np.savez if request.param == "npz" else np.savez_compressed)(path, **arrays)
            return path
        with h5py.File(path, "w") as root:
            root.update(arrays)
        return path

    return saved


@pytest.mark.parametrize(
    "data",
    [DATA, DATA.T, DATA.T.copy(), DATA.astype(">f4"), counts(1200, 3), DATA[None]],
    ids=["columns", "Fortran", "rows", "big-endian", "counts", "one trial"],
)
def test_an_npy_is_read_along_its_long_side(tmp_path, data):
    np.save(tmp_path / "a.npy", data)
    recording = opened(tmp_path / "a.npy")
    assert [(c.name, c.rate) for c in recording.channels] == [(n, None) for n in "123"]
    np.testing.assert_array_equal(values(recording), data if len(data) == 3 else data.squeeze().T)


@given(data=st.data(), fortran=st.booleans(), long_row=st.sampled_from([1, 40, 2**16]))
def test_any_block_of_a_stored_array_is_what_numpy_cuts(tmp_path, data, fortran, long_row):
    array = noise(*data.draw(st.lists(st.integers(1, 6), min_size=2, max_size=3)))
    starts = [data.draw(st.integers(0, size - 1)) for size in array.shape]
    where = tuple(slice(at, at + data.draw(st.integers(1, 6))) for at in starts)
    (tmp_path / "a").write_bytes(b"head" + array.tobytes("F" if fortran else "C"))
    stored = contiguous.Contiguous(File.at(tmp_path / "a"), 4, array.shape, array.dtype, fortran)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(contiguous, "_LONG_ROW", long_row)
        patch.setattr(contiguous, "BATCH_BYTES", 100)
        np.testing.assert_array_equal(stored.cut(where), array[where])


def test_names_units_and_the_rate_come_from_the_arrays_beside(save):
    path = save(emg=DATA, fs=2000, channels=["TA", "SOL", "Bíceps"], unit="mV", acc=noise(300, 9))
    with pytest.warns(EmgWarning, match="acc_1"):
        study = emgxr.open_study(path, chunks=500)
    assert study.channel.values.tolist() == ["TA", "SOL", "Bíceps"]
    assert (study.signal.attrs["units"], study.time[1]) == ("mV", 0.0005)
    np.testing.assert_array_equal(study.signal[0], DATA.T)


def test_records_are_a_table(save):
    recording = opened(save(rows=np.rec.fromarrays([TIME, *DATA.T[:2]], names="time,TA,SOL")))
    assert [(c.name, c.rate) for c in recording.channels] == [("TA", 2000), ("SOL", 2000)]
    np.testing.assert_array_equal(values(recording), DATA.T[:2])


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1)], ids=["as in MNE", "as in Keras"])
@pytest.mark.parametrize("count", [1, 2])
def test_trials_come_first(save, order, count):
    expected = noise(5, count, 400)
    path = save(X=expected.transpose(order), labels=["a", "b", "a", "b", "a"], fs=1000)
    with pytest.warns(EmgWarning, match="read as trials ×"):
        np.testing.assert_array_equal(emgxr.open_study(path).signal[0], expected)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    with pytest.raises(EmgError, match=r"pickled object.*from_array"):
        opened(tmp_path / "a.npy")
    np.savez(tmp_path / "a.npz", emg=DATA, notes=np.array([Trap()]))
    assert names(opened(tmp_path / "a.npz")) == ["1", "2", "3"]
    assert not (tmp_path / "sprung").exists()


def test_hdf5_attributes_describe_their_own_dataset(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root.attrs["sampling_rate"] = 100
        root["s1/emg"], root["s1/angle"] = counts(1200, 2), noise(600)
        about = {"Sampling Rate (Hz)": 2000.0, "unit": "volts", "conversion": 1e-6}
        root["s1/emg"].attrs.update(about | {"channel_names": ["TA", "SOL"]})
        root["elsewhere"] = h5py.ExternalLink("other.h5", "/")
    recording = opened(tmp_path / "a.h5")
    assert [(c.name, c.rate, c.unit) for c in recording.channels[:2]] == [
        ("TA", 2000, "volts"),
        ("SOL", 2000, "volts"),
    ]
    np.testing.assert_array_equal(values(recording, [0, 1]), counts(1200, 2).T * 1e-6)


def test_a_pandas_frame_keeps_the_order_of_its_columns(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        frame = root.create_group("df")
        frame.attrs["pandas_type"] = b"frame"
        frame.update(axis0=[b"time", b"TA", b"SOL"], axis1=np.arange(1200))
        frame.update(block0_items=[b"time", b"SOL"], block0_values=np.c_[TIME, DATA[:, 0]])
        frame.update(block1_items=[b"TA"], block1_values=counts(1200, 1))
    recording = opened(tmp_path / "a.h5")
    assert [(c.name, c.rate) for c in recording.channels] == [("TA", 2000), ("SOL", 2000)]
    np.testing.assert_array_equal(values(recording), [counts(1200), DATA[:, 0]])


def test_opensignals_types_its_inputs_and_numbers_its_samples(tmp_path):
    kept = np.r_[:400, 430:1230]
    with h5py.File(tmp_path / "a.h5", "w") as root:
        device = root.create_group("00:07:80")
        device.attrs["sampling rate"] = 1000
        device["raw/nSeq"] = ((kept + 65_000) % 2**16).astype("u2")[:, None]
        for k, sensor in ((10, "EMG"), (2, "EDA")):
            device[f"raw/channel_{k}"] = counts(1200, 1, seed=k)
            device[f"raw/channel_{k}"].attrs.update(label=f"CH{k}", sensor=sensor)
    recording = opened(tmp_path / "a.h5")
    assert [(c.name, c.emg) for c in recording.channels] == [("CH2", False), ("CH10", True)]
    expected = np.full(1230, np.nan)
    expected[kept] = counts(1200, seed=10)
    np.testing.assert_array_equal(values(recording)[1], expected)
