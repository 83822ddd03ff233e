"""What else real folders hold, files that fail, stores, URLs, and `emgxr info`."""

import io
import os
import pickle
import sys
import uuid

import fsspec
import numpy as np
import pytest
import xarray as xr

import emgxr
from emgxr import EmgError, EmgWarning
from emgxr.cli.info import show
from emgxr.study import chunk_tasks
from emgxr.study.survey import survey
from tests.studies import labels, noise, write_csv, write_files

CLUTTER = {
    ".DS_Store": "\0\1",
    "P1/._walk.csv": "\0\5",
    "P1/~$walk.xlsx": "lock",
    "P1/walk.json": "{}",
    "P1/walk_events.tsv": "onset\tduration\ttrial_type\n0.5\t1\tgo\n2\t1\tstop\n",
    ".git/data.csv": "a,b\n1,2\n",
    "Thumbs.db": "",
    "README": "Read me.",
    "notes.txt": "",
    "New Text Document.txt": "",
    "what happened.txt": "P2 came late, and the second electrode fell off.\n",
    "participants.csv": "id,age,mass\n1,30,70\n2,41,65\n",
    "protocol.pdf": "%PDF",
    "recipe.toml": "[[step]]",
    "report.html": "<html>",
    "results.csv": "participant,channel,source,duration,rms\nP1,EMG,P1/walk.csv,0.04,1.5\n",
    "results.nc": "",
    "cube.zarr/zarr.json": "{}",
    "unmarked store/zarr.json": "{}",
}


def write_texts(folder, texts):
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")


@pytest.fixture
def folder(tmp_path):
    write_files(tmp_path / "raw", ["P1/walk.csv", "P2/walk.csv"])
    return tmp_path / "raw"


@pytest.mark.parametrize("options", [{}, {"sampling_rate": 1000}, {"on_error": "skip"}])
def test_clutter_changes_nothing_and_is_accounted_for(folder, options):
    before = emgxr.open_study(folder, **options).compute()
    write_texts(folder, CLUTTER)
    xr.testing.assert_identical(emgxr.open_study(folder, **options), before)
    passed = [item.name for item in survey(folder, **options).passed_over]
    assert all(name.startswith(tuple(passed)) for name in CLUTTER)


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.zarr", "out.nc"])
def test_our_own_outputs_are_not_recordings(folder, name):
    emgxr.save(emgxr.extract_features(emgxr.open_study(folder), ["rms", "mav"]), folder / name)
    assert labels(emgxr.open_study(folder, sampling_rate=1000), "participant") == ["P1", "P2"]


@pytest.mark.parametrize(
    ("name", "text"),
    [("P3/walk.smrx", "\0"), ("P3/walk", "1\n2\n"), ("scores.csv", "age,mass\n30,70\n41,65\n")],
)
def test_what_might_be_a_recording_is_never_passed_over_in_silence(folder, name, text):
    write_texts(folder, {name: text})
    with pytest.warns(EmgWarning, match=f"might be recordings: {name}"):
        assert labels(emgxr.open_study(folder), "participant") == ["P1", "P2"]


def test_a_recording_with_the_name_of_a_note_is_loaded(folder):
    write_files(folder, ["P3/protocol.csv"])
    write_files(folder, ["P4/log.csv"], rate=None)
    assert emgxr.open_study(folder, sampling_rate=1000).sizes["participant"] == 4


def test_a_broken_recording_with_the_name_of_a_note_is_not_lost(folder):
    write_texts(folder, {"P3/protocol_2.csv": "Time,EMG\n0,1\n0.001,1\n0.002,1\n1e9,1\n"})
    with pytest.warns(EmgWarning, match=r"P3/protocol_2\.csv"):
        emgxr.open_study(folder, on_error="skip")


def test_recordings_that_are_all_named_as_notes_are_still_recordings(tmp_path):
    write_files(tmp_path, ["P1_log.csv", "P2_log.csv"], rate=None)
    with pytest.raises(EmgError, match="sampling_rate="):
        emgxr.open_study(tmp_path)
    write_texts(tmp_path, {"P3_log.csv": ""})
    with pytest.warns(EmgWarning, match=r"might be recordings: P3_log\.csv"):
        assert emgxr.open_study(tmp_path, sampling_rate=1000).sizes["participant"] == 2


def test_the_data_file_beside_a_header_is_part_of_it(recordings):
    found = survey(recordings / "exports/brainvision", channels=["EXG1"])
    assert [entry.file.name for entry in found.entries] == ["example_data.vhdr"]
    assert {item.reason for item in found.passed_over} == {"read with example_data.vhdr"}


@pytest.mark.skipif(sys.platform == "win32", reason="making links needs a privilege")
def test_links_are_followed_but_not_in_circles(folder, tmp_path):
    write_files(tmp_path, ["elsewhere/walk.csv"])
    (folder / "P3").symlink_to(tmp_path / "elsewhere")
    (folder / "P1/up").symlink_to(folder)
    assert labels(emgxr.open_study(folder), "participant") == ["P1", "P2", "P3"]
    (folder / "P4.csv").symlink_to(tmp_path / "gone.csv")
    with pytest.raises(EmgError, match=r"P4\.csv: the file cannot be read"):
        emgxr.open_study(folder)


@pytest.mark.parametrize("layout", [None, "{participant}/{task}.csv"])
def test_an_accent_that_is_stored_apart_is_found_as_it_is_typed(tmp_path, layout):
    write_files(tmp_path, ["Jose\u0301/walk.csv"])
    assert labels(emgxr.open_study(tmp_path, layout=layout), "participant") == ["Jos\u00e9"]


def test_an_unreadable_file_stops_the_study_unless_skipped(folder):
    write_texts(folder, {"P0/walk.csv": ""})
    with pytest.raises(EmgError, match=r'P0/walk\.csv.*on_error="skip"'):
        emgxr.open_study(folder)
    with pytest.warns(EmgWarning, match=r"Skipped.*P0/walk\.csv"):
        ds = emgxr.open_study(folder, on_error="skip").compute()
    assert labels(ds, "duration") == [0, 0.04, 0.04]
    assert [reason.partition(":")[0] for reason in labels(ds, "error")] == ["P0/walk.csv", "", ""]
    assert ds.signal.count("time").values.ravel().tolist() == [0, 40, 40]


def test_skipping_needs_one_readable_file(tmp_path):
    write_texts(tmp_path, {"a.csv": "", "b.csv": ""})
    with pytest.raises(EmgError, match=r"a\.csv.*b\.csv"):
        emgxr.open_study(tmp_path, on_error="skip")


def test_a_fault_in_mid_file_blanks_its_chunk_and_is_parsed_once(tmp_path, monkeypatch):
    x = noise(60_000)
    x[31_000] = 123.456
    write_csv(tmp_path / "good.csv", {"EMG": x[:5000]})
    path = write_csv(tmp_path / "bad.csv", {"EMG": x})
    path.write_text(path.read_text().replace(",123.456\n", ",0.0l3\n"))
    with pytest.raises(EmgError, match=r"0\.0l3"):
        emgxr.open_study(tmp_path).compute()

    ds = emgxr.open_study(tmp_path, on_error="skip", chunks=5000)
    assert ds.error.chunks and ds.error.dtype == object
    calls, read = [], chunk_tasks.ChunkRead.__call__
    monkeypatch.setattr(
        chunk_tasks.ChunkRead, "__call__", lambda self: calls.append(1) or read(self)
    )
    with pytest.warns(EmgWarning, match=r"0\.0l3"):
        ds = ds.compute()
    assert len(calls) == 13
    assert ["0.0l3" in reason for reason in labels(ds, "error")] == [True, False]
    x[30_000:35_000] = np.nan
    np.testing.assert_array_equal(ds.signal[0, 0], x)


def test_a_file_that_changed_is_an_error_even_at_the_same_size(folder):
    path = folder / "P1/walk.csv"
    os.utime(path, (1e9, 1e9))
    ds = emgxr.open_study(folder)
    path.write_bytes(path.read_bytes().replace(b",-", b",+"))
    with pytest.raises(EmgError, match=r"P1/walk\.csv: the file has changed"):
        ds.compute()
    assert emgxr.open_study(folder).signal.data.name != ds.signal.data.name


def test_a_file_that_changes_while_it_is_read_is_an_error(folder, monkeypatch):
    ds, assemble = emgxr.open_study(folder / "P1"), chunk_tasks.ChunkRead._assembled

    def interrupted(self):
        arrays = assemble(self)
        write_csv(folder / "P1/walk.csv", {"EMG": noise(50)})
        return arrays

    monkeypatch.setattr(chunk_tasks.ChunkRead, "_assembled", interrupted)
    with pytest.raises(EmgError, match="the file has changed"):
        ds.compute()


def test_a_changed_companion_is_an_error(recordings, tmp_path):
    for path in (recordings / "exports/brainvision").iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    ds = emgxr.open_study(tmp_path, channels=["EXG1"])
    os.utime(tmp_path / "example_data.dat", (1e9, 1e9))
    with pytest.raises(EmgError, match=r"example_data\.dat: the file has changed"):
        ds.compute()


def test_a_study_survives_pickling(folder):
    ds = emgxr.open_study(folder, on_error="skip", resample=400)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(ds)), ds.compute())


def test_a_url_gives_what_its_folder_does(folder):
    write_texts(folder, CLUTTER)
    memory, url = fsspec.filesystem("memory"), f"memory://{uuid.uuid4().hex}"
    for path in filter(os.path.isfile, folder.rglob("*")):
        memory.pipe(f"{url}/{path.relative_to(folder).as_posix()}", path.read_bytes())
    try:
        ds, local = emgxr.open_study(url), emgxr.open_study(folder)
        xr.testing.assert_identical(ds.compute(), local)
        xr.testing.assert_identical(emgxr.open_study(folder.as_uri()), local)
        listed = emgxr.open_study([f"{url}/P2/walk.csv", f"{url}/P1/walk.csv"])
        xr.testing.assert_identical(listed, local)
        with pytest.raises(FileNotFoundError):
            emgxr.open_study(f"{url}/P3")
        memory.pipe(f"{url}/P1/walk.csv", b"Time,EMG\n")
        with pytest.raises(EmgError, match="the file has changed"):
            ds.compute()
    finally:
        memory.rm(url, recursive=True)


@pytest.fixture(params=["study.zarr", "study.nc"])
def store(request, tmp_path):
    for k, name in enumerate(["P1/walk", "P1/run", "P2/walk", "P2/run", "P3/run"]):
        write_csv(tmp_path / f"raw/{name}.csv", {"a": noise(40, k), "b": noise(40, 9 + k)})
    emgxr.save(emgxr.open_study(tmp_path / "raw"), tmp_path / request.param)
    return tmp_path / request.param


def test_options_apply_to_a_store_as_to_its_folder(store):
    options = {
        "match": "P1|P2/walk",
        "channels": ["b"],
        "resample": 500,
        "sampling_rate": 1000,
        "participants": {"id": ["P1", "P2"], "age": [30, 40]},
        "chunks": 7,
    }
    ds = emgxr.open_study(store, **options)
    xr.testing.assert_allclose(ds, emgxr.open_study(store.parent / "raw", **options))
    assert (ds.chunksizes["time"], ds.signal.units) == ((7, 7, 6), "a.u.")
    for option in ({"sampling_rate": 500}, {"layout": "{participant}"}, {"match": "P4"}):
        with pytest.raises(EmgError, match=f"{next(iter(option))}="):
            emgxr.open_study(store, **option)


def test_a_cube_is_not_a_study(folder, tmp_path):
    emgxr.save(emgxr.extract_features(emgxr.open_study(folder), ["rms"]), tmp_path / "cube.zarr")
    with pytest.raises(EmgError, match=r"emgxr\.load"):
        emgxr.open_study(tmp_path / "cube.zarr")


def printed(capsys):
    return " ".join(capsys.readouterr().out.split())


def test_info_describes_a_folder_in_few_lines(tmp_path, capsys):
    for k in range(60):
        write_csv(tmp_path / f"P{k}.csv", {"EMG (mV)": noise(40 + k), "aux": noise(40 + k)})
    write_texts(tmp_path, {"notes.txt": "Hello."})
    show(tmp_path)
    text = printed(capsys)
    facts = ["Participants 60: P0, P1, P2", "Rate 1000 Hz", "Unit mV", "0.04 s to 0.099 s"]
    facts += ["60 files read as text", "Left out aux", "notes.txt: a note"]
    assert [fact for fact in facts if fact not in text] == []
    assert "P40" not in text


def test_info_says_what_it_can_before_it_fails(folder, capsys):
    write_files(folder, ["P3/walk.csv"], rate=2000)
    with pytest.raises(EmgError, match="different sampling rates"):
        show(folder)
    assert "Files P3/walk.csv Channels EMG Rate 2000 Hz" in printed(capsys)


def test_info_prints_any_name_on_any_console(tmp_path, monkeypatch):
    write_csv(tmp_path / "[red]被験者.csv", {"[/b]x :smile:": noise()})
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    show(tmp_path)
    assert rb"[red]\u88ab" in console.buffer.getvalue()
    assert b"[/b]x :smile:" in console.buffer.getvalue()


def test_info_describes_a_store(store, capsys):
    show(store)
    assert "Participants 3: P1, P2, P3 Trials 2: run, walk Channels 2: a, b" in printed(capsys)
