import gzip
import json

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

from emgxr import EmgError, motor_units
from tests.motor_units.simulation import trains_of


@pytest.fixture(scope="module")
def exported(units, truth, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    return {
        format: motor_units.export(units, folder, format, study=truth.study)[0]
        for format in ("openhdemg", "muedit", "bids")
    }


def cells(*items):
    row = np.empty((1, len(items)), object)
    for k, item in enumerate(items):
        row[0, k] = item
    return row


@pytest.mark.parametrize("format", ["openhdemg", "muedit", "bids"])
def test_an_export_is_read_back(exported, units, truth, format):
    back = motor_units.read(exported[format])
    np.testing.assert_array_equal(back.discharges, units.discharges)
    assert back.attrs["sampling_rate"] == 2048
    if format == "bids":
        back = motor_units.edit(back, truth.study)
        np.testing.assert_allclose(back.potential, units.potential, atol=1.5)
    else:
        np.testing.assert_allclose(back.force, units.force)
    np.testing.assert_allclose(back.silhouette, units.silhouette, atol=0.02)


def test_each_format_counts_samples_in_its_own_way(exported, units, truth):
    samples = np.rint(trains_of(units)[0] * 2048).astype(int)
    with gzip.open(exported["openhdemg"], "rt") as stream:
        parts = {key: json.loads(text) for key, text in json.load(stream).items()}
    assert parts["MUPULSES"][0] == samples.tolist() and parts["IED"] == 8
    np.testing.assert_allclose(parts["RAW_SIGNAL"]["data"], truth.study.signal.values[0].T)
    pulses = np.array(parts["IPTS"]["data"])[:, 0]
    assert pulses[samples].min() > 0.5 and (pulses[samples] > pulses[samples + 2]).all()
    signal = loadmat(exported["muedit"], simplify_cells=True)["signal"]
    np.testing.assert_array_equal(signal["Dischargetimes"][0], samples + 1)
    assert exported["bids"].endswith("sub-1/emg/sub-1_task-emg_events.tsv")
    events = pd.read_csv(exported["bids"], sep="\t")
    np.testing.assert_array_equal(events["sample"][events.unit_id == 0], samples)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_muedits_edits_take_the_place_of_its_first_decomposition(tmp_path, version):
    signal = {
        "data": np.random.default_rng(0).normal(size=(8, 1000)),
        "fsamp": np.array([[1000.0]]),
        "Dischargetimes": cells(np.array([[101.0, 201, 301]])),
    }
    edition = {"Distimeclean": cells(cells(np.array([[101.0, 301]]), np.array([[501.0, 601]])))}
    path, content = tmp_path / "a_edited.mat", {"signal": signal, "edition": edition}
    if version == "5":
        savemat(path, content)
    else:
        pytest.importorskip("hdf5storage").savemat(str(path), content, store_python_metadata=False)
    assert motor_units.read(path).discharges.values.tolist() == [[[0.1, 0.3], [0.5, 0.6]]]


def test_the_marks_of_ot_bioelettronica_are_moved_to_the_peaks_of_their_source(tmp_path):
    data, peaks = np.random.default_rng(0).normal(size=(4096, 7)), np.arange(300, 4000, 200)
    data[:, 4], data[:, 5] = 0, data[:, 5] / 100
    data[peaks + 12, 4] = data[peaks, 5] = 1
    names = [f"Biceps - GR08MM1305 ({k})[uV]" for k in range(1, 5)]
    names += ["Decomposition of Biceps (1)[a.u]", "Source for decomposition of Biceps (1)[a.u]"]
    names += ["acquired data[ %(MVC)]"]
    content = {"Data": data, "Description": cells(*names).T, "SamplingFrequency": 2048}
    savemat(tmp_path / "otb.mat", content)
    units = motor_units.read(tmp_path / "otb.mat")
    np.testing.assert_array_equal(units.discharges[0, 0] * 2048, peaks)
    np.testing.assert_array_equal(units.force[0], data[:, 6])
    assert units.sizes["channel"] == 4 and units.pnr.item() > 35


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", b"\x1f\x8b\x08", "a.json is damaged"),
        ("a.json", b'{"TaskName": "grip"}', "holds no decomposition"),
        ("a.mat", b"MATLAB", "a.mat"),
        ("a.tsv", b"onset\ttrial_type\n1\tgo\n", 'no column "unit_id"'),
        ("a.tsv", b"onset\tunit_id\n1\t0\nsoon\t0\n", "a.tsv, line 3"),
        ("a.csv", b"", "are read from"),
    ],
)
def test_a_file_without_units_is_explained(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(EmgError, match=message):
        motor_units.read(tmp_path / name)


def test_an_export_replaces_nothing_unasked_and_says_what_it_needs(units, tmp_path):
    motor_units.export(units, tmp_path, "bids")
    with pytest.raises(EmgError, match="overwrite=True"):
        motor_units.export(units, tmp_path, "bids")
    with pytest.raises(EmgError, match="study="):
        motor_units.export(units, tmp_path, "muedit")
