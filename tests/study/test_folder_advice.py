"""What is said of a folder that may be misunderstood. Each remedy is followed, and must work."""

import json
import os
import random
import re
import sys

import numpy as np
import pytest

import emgxr
from emgxr import EmgError, EmgWarning
from emgxr.study.suggestions import working_match
from tests.studies import labels, noise, write_csv, write_files


def advised(message):
    """The options that a message prints."""
    return dict(re.findall(r'(layout|match)="([^"]+)"', str(message)))


def followed(folder, **options):
    with pytest.warns(EmgWarning) as said:
        emgxr.open_study(folder, **options)
    assert len(said) == 1
    return emgxr.open_study(folder, **options | advised(said[0].message))


def each(template, *axes):
    grids = np.meshgrid(*map(str.split, axes), indexing="ij")
    return [template.format(*row) for row in zip(*(grid.ravel() for grid in grids), strict=True)]


@pytest.mark.parametrize(
    ("names", "sizes"),
    [
        (each("S{}_{}_{}.csv", "1 2 10", "walk run", "1 2"), "participant=3 task=2 trial=2"),
        (each("S{}T{}.csv", "1 2 13", "1 2"), "participant=3 trial=2"),
        (each("{}_{}.csv", "ann bob", "open close"), "participant=2 trial=2"),
        (each("S{}_{}.csv", "1 2", "walk run_fast"), "participant=2 trial=2"),
        (each("{}.csv", "walk run MVC"), "trial=3"),
        (each("{}_{}.csv", "walk run", "1 2"), "task=2 trial=2"),
        (each("P{0}/2024-0{0}-11_{1}.csv", "1 2 3", "walk run"), "participant=3 trial=2"),
        (each("data/{}-{}/{}.csv", "123 456", "1 2", "0 1"), "participant=2 session=2 trial=2"),
        (each("{0}/{0}_{1}.csv", "fist open point", "1 2"), "task=3 trial=2"),
        (each("{}/S{}.csv", "walk run", "1 2 3"), "participant=3 task=2"),
        ([*each("P{}.csv", "1 2 3 4"), "test.csv", "P2 (1).csv"], "participant=4"),
        ([*each("P{}/{}.csv", "1 2", "a b"), "calibration.csv"], "participant=2 trial=2"),
        (each("{}/a.csv", "P1 P2 P3 old"), "participant=3"),
    ],
)
def test_the_advised_layout_or_match_gives_the_design(tmp_path, names, sizes):
    write_files(tmp_path, names)
    source = followed(tmp_path).source
    assert " ".join(f"{dim}={size}" for dim, size in source.sizes.items()) == sizes
    assert (source != "").all()


@pytest.mark.parametrize(
    "names",
    [
        each("{}.csv", "ann bob eve"),
        each("{}_rest.csv", "01 02 03 04"),
        each("{}{}.csv", "C P", "1 2 3"),
        each("{}_{}.csv", "control patient", "1 2 3"),
        each("{}/{}.csv", "ann bob", "walk run"),
        each("P1/{}/{}.csv", "pre post", "walk run"),
    ],
)
def test_a_folder_that_is_understood_gets_no_advice(tmp_path, names):
    write_files(tmp_path, names)
    assert (emgxr.open_study(tmp_path).source != "").sum() == len(names)


def write_kinds(folder, name, values, rate):
    for person in ("P1", "P2"):
        write_csv(folder / person / "walk_emg.csv", {"TA": noise(2000)})
        write_csv(folder / person / "walk_other.csv", {name: values}, rate=rate)


def test_files_of_another_kind_are_told_from_the_emg(tmp_path):
    write_kinds(tmp_path, "Kraft", np.sin(np.arange(2000) / 200), 1000)
    assert labels(followed(tmp_path), "source") == ["P1/walk_emg.csv", "P2/walk_emg.csv"]


@pytest.mark.parametrize(
    ("name", "values"),
    [("Force", noise(200)), ("TA", 1 + np.sin(np.arange(200) / 9)), ("x", np.arange(200) ** 0.5)],
)
def test_slow_files_are_never_advised_up_to_the_rate_of_the_emg(tmp_path, name, values):
    write_kinds(tmp_path, name, values, 100)
    with pytest.raises(EmgError, match="different sampling rates") as caught:
        emgxr.open_study(tmp_path)
    assert "resample" not in str(caught.value)
    assert emgxr.open_study(tmp_path, **advised(caught.value)).sizes["time"] == 2000
    with pytest.raises(EmgError, match="contradicts") as caught:
        emgxr.open_study(tmp_path, sampling_rate=1000)
    assert emgxr.open_study(tmp_path, **advised(caught.value)).sizes["time"] == 2000


def test_raw_emg_at_two_rates_is_advised_to_be_resampled(tmp_path):
    write_kinds(tmp_path, "TA", noise(400), 200)
    with pytest.raises(EmgError, match="resample=1000"):
        emgxr.open_study(tmp_path)


def test_two_spellings_get_a_mapping_that_joins_them(tmp_path):
    write_csv(tmp_path / "P1.csv", {"TA": noise(), "SOL": noise()})
    write_csv(tmp_path / "P2.csv", {"Tibialis anterior": noise(), "SOL": noise()})
    with pytest.warns(EmgWarning, match="kept apart") as said:
        emgxr.open_study(tmp_path)
    mapping = json.loads(re.search(r"channels=(\{.*\})", str(said[0].message))[1])
    ds = emgxr.open_study(tmp_path, channels=mapping)
    assert (labels(ds, "channel"), bool(ds.signal.notnull().all())) == (["TA", "SOL"], True)


def test_a_suggested_match_parts_any_two_sets_of_names():
    rng = random.Random(0)
    pieces = ["P1", "P22", "/", "_", " (2)", "emg", "é", "[a]", "+", "$", "walk", "^", "."]
    for _ in range(300):
        names = {"".join(rng.choices(pieces, k=4)) + rng.choice([".csv", ".c3d"]) for _ in range(6)}
        keep, others = sorted(names)[::2], sorted(names)[1::2]
        pattern = advised(working_match(keep, others))["match"]
        assert [name for name in sorted(names) if re.search(pattern, name)] == keep


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux allows such names.")
@pytest.mark.parametrize(("name", "encoding"), [("Müller", None), ("张三", "gbk")])
def test_names_that_are_not_utf8_become_labels(tmp_path, name, encoding):
    raw = os.fsdecode(name.encode(encoding or "cp1252"))
    write_files(tmp_path / "raw", [f"{raw}/{raw}_a.csv", "Ann/a.csv"])
    (tmp_path / "raw" / f"{raw}.pdf").touch()
    emgxr.save(emgxr.open_study(tmp_path / "raw", encoding=encoding), tmp_path / "a.zarr")
    assert labels(emgxr.load(tmp_path / "a.zarr"), "participant") == ["Ann", name]


@pytest.mark.parametrize(
    ("name", "way_out"),
    [("a.json", "from_array"), ("a.adicht", "from LabChart"), ("a.xyz", "Export it as CSV")],
)
def test_a_format_that_is_not_read_is_named_and_not_called_damaged(tmp_path, name, way_out):
    (tmp_path / name).write_bytes(b"[1,\n2,\n3]" if "json" in name else bytes(range(256)))
    for path in (tmp_path / name, tmp_path)[: 1 if "xyz" in name else 2]:
        with pytest.raises(EmgError, match=f"does not read.*{way_out}") as caught:
            emgxr.open_study(path)
        assert "damaged" not in str(caught.value).replace(str(tmp_path), "")


def test_info_never_breaks_an_option_over_lines(tmp_path, capsys, monkeypatch):
    from emgxr.cli import info

    monkeypatch.setenv("COLUMNS", "40")
    write_files(tmp_path, each("All of the data/Subject {}/trial {}.csv", "1 2 3", "1 2"))
    info.show(tmp_path)
    layout = re.search(r'--layout "(.*?)"', capsys.readouterr().out)[1]
    assert emgxr.open_study(tmp_path, layout=layout).source.shape == (3, 2)


def test_advice_on_rates_leaves_out_force_at_the_rate_of_the_emg(tmp_path):
    for name, column, rate in (("a", "Force", 1000), ("b", "TA", 1000), ("c", "AccX", 100)):
        write_csv(tmp_path / f"{name}.csv", {column: noise()}, rate=rate)
    with pytest.raises(EmgError, match="different sampling rates") as said:
        emgxr.open_study(tmp_path)
    assert labels(emgxr.open_study(tmp_path, **advised(said.value)), "channel") == ["TA"]


def test_info_gives_each_message_once_in_flags(tmp_path, capsys, monkeypatch):
    from emgxr.cli import info

    monkeypatch.setenv("COLUMNS", "500")
    write_csv(tmp_path / "P1.csv", {"EMG": noise(), "Force": noise()})
    write_files(tmp_path, ["P2.csv", "P3.csv"], rate=None)
    (tmp_path / "P4.csv").write_bytes(bytes(range(256)))
    (tmp_path / "P5.adicht").touch()
    with pytest.raises(EmgError, match=r'^3 files cannot be read, as listed above.*match="'):
        info.show(tmp_path)
    text = capsys.readouterr().out
    assert [text.count(part) for part in ("--rate RATE", "Force", "P5.adicht", "=")] == [1, 1, 1, 0]
