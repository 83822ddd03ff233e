import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import emgxr
from emgxr.cli import app
from emgxr.cli.demo import write_as_csv
from emgxr.storage.resume import Journal
from emgxr.study.chunk_tasks import ChunkRead


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("EMGXR_TRACEBACK", raising=False)
    write_as_csv(
        emgxr.simulate(participants=2, trials=2, duration=4, sampling_rate=1000), Path("raw")
    )


@pytest.fixture
def reads(monkeypatch):
    """The files that have been parsed."""
    names, read = [], ChunkRead.__call__
    monkeypatch.setattr(
        ChunkRead, "__call__", lambda self: names.append(self.files[0].name) or read(self)
    )
    return names


def command(line, code=0):
    result = CliRunner().invoke(app, shlex.split(line))
    assert result.exit_code == code, result.output
    return result.output


def steps(path):
    return [step["name"] for step in json.loads(emgxr.load(path).attrs["steps"])]


def spoil(name, line):
    lines = Path(name).read_text().splitlines()
    lines[line - 1] += "x"
    Path(name).write_text("\n".join(lines))


def test_run_equals_the_library():
    said = command("run raw -o out.zarr")
    assert "1000 Hz" in said and "on the signal: wl, mfl" in said and "nothing flagged" in said
    expected = emgxr.extract_features(emgxr.clean(emgxr.open_study("raw")))
    xr.testing.assert_equal(emgxr.load("out.zarr"), expected)
    assert sorted(path.name for path in Path().iterdir()) == ["out.zarr", "raw"]


def test_flags_give_the_facial_studys_features_of_the_first_release(recordings):
    command(f"run '{recordings / 'facial-study'}' -o features.zarr --chain emgflow --on envelope")
    cube = xr.open_zarr("features.zarr").features
    known = pd.read_csv(recordings / "facial-study-features.csv").iloc[:, 2:]
    assert cube.dims == ("participant", "trial", "channel", "feature")
    np.testing.assert_allclose(cube.values.reshape(8, -1), known, rtol=1e-6)


def test_every_flag_reaches_its_option():
    command(
        "run raw -o out.nc --mains 60 --band 30 400 --screen hampel --smooth none --rate 1000 "
        "--channels EMG2 --match ^02 --layout {participant}/{task}.csv --features iemg,mdf "
        "--convention emgflow --window 0.5 --step 0.25 --segment 0.2"
    )
    study = emgxr.open_study(
        "raw", channels=["EMG2"], match="^02", layout="{participant}/{task}.csv"
    )
    cleaned = emgxr.clean(
        study, mains=60, band=(30, 400), screen="hampel", smooth=None, convention="emgflow"
    )
    options = {"convention": "emgflow", "window": 0.5, "step": 0.25, "segment": 0.2}
    xr.testing.assert_equal(
        emgxr.load("out.nc"), emgxr.extract_features(cleaned, ["iemg", "mdf"], **options)
    )


def test_without_hum_emgflows_notch_is_skipped():
    write_as_csv(emgxr.simulate(trials=1, duration=4, mains=None), Path("quiet"))
    command("run quiet -o out.zarr --convention emgflow")
    assert "notch" not in steps("out.zarr")


def test_events_give_features_for_each_epoch():
    Path("events.csv").write_text("onset,label\n1,a\n2.5,b\n")
    command("run raw -o out.zarr --events events.csv --epoch -0.5 1 --features rms")
    cleaned = emgxr.clean(emgxr.open_study("raw"), mains=50)
    expected = np.sqrt((cleaned.envelope.isel(time=slice(2000, 3500)) ** 2).mean("time"))
    np.testing.assert_allclose(emgxr.load("out.zarr").isel(epoch=1, feature=0), expected)
    command("run raw -o again.zarr --recipe out.zarr")
    xr.testing.assert_identical(emgxr.load("again.zarr"), emgxr.load("out.zarr"))


def test_a_converted_store_gives_the_same_cube():
    command("convert raw -o study.zarr")
    assert "1000 Hz" in command("info study.zarr")
    command("run study.zarr -o a.zarr")
    command("run raw -o b.zarr")
    xr.testing.assert_equal(emgxr.load("a.zarr"), emgxr.load("b.zarr"))
    assert "part of the input" in command("run study.zarr -o study.zarr --overwrite", 1)


def test_the_demo_runs_twice_and_spares_other_folders():
    for _ in range(2):
        said = command("demo")
    assert "EMG_zyg" in said and str(Path("emgxr-demo", "features.zarr").resolve()) in said
    assert "holds other files" in command("demo raw", 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run nowhere -o out.zarr", "nowhere"),
        ("run raw -o out.json", ".zarr or .nc or .csv or .parquet"),
        ("run raw -o raw/01/1.csv --overwrite", "part of the input"),
        ("run raw -o raw/01/1.csv", "give --overwrite"),
        ("run raw -o out.zarr --rate 2000", "--rate 2000"),
        ("run raw -o out.zarr --band 30 600", "such as --band 30 475"),
        ("run raw -o out.zarr --mains 600", "--mains 600 Hz is not below"),
        ("run raw -o out.zarr --step 1", "Give --window with it"),
        ("run raw -o out.zarr --epoch 0 1", "Give --events FILE"),
        ("run raw -o out.zarr --recipe raw", "no record of steps"),
        ("run raw --match ^02 -o raw/01/1.csv --overwrite", "part of the input"),
        ("run raw -o out.zarr --mains loud", "50, 60, none or auto"),
        ("run raw -o out.zarr --smooth gaus", 'Did you mean "gauss"'),
        ("run raw -o out.zarr --features rms,mfd", '"mfd" is not a feature'),
        ("run raw -o out.zarr --channels EMG9", "EMG9"),
        ("run raw -o out.zarr --recipe r.toml --mains 50", "Leave out --mains"),
        ("run raw -o out.zarr --events e.csv", "needs --epoch"),
        ("run raw -o out.zarr --workers 2 --scheduler 127.0.0.1:1", "only one"),
        ("info raw --match (", "regular expression"),
    ],
)
def test_bad_input_gives_one_message_and_no_output(line, message):
    before = Path("raw/01/1.csv").read_bytes()
    said = command(line, 1)
    assert message in said and said.count("Error:") == 1 and "fault in emgxr" not in said
    assert [path.name for path in Path().iterdir()] == ["raw"]
    assert Path("raw/01/1.csv").read_bytes() == before


def test_skipped_files_are_nan_with_their_reason_in_the_cube_and_the_summary():
    spoil("raw/02/1.csv", 2000)
    Path("raw/02/2.csv").write_text("")
    assert "line 2000" in command("run raw -o out.zarr --match 1.csv", 1)
    said = command("run raw -o out.zarr --skip-bad")
    cube = emgxr.load("out.zarr")
    assert cube.sel(participant="02").isnull().all() and cube.sel(participant="01").notnull().all()
    assert "line 2000" in cube.error.values[1, 0] and "empty" in cube.error.values[1, 1]
    assert "Skipped 2 files" in said and cube.error.values[1, 0] in said


RESUME = "run raw --mains 50 --resume -o "


@pytest.mark.parametrize(
    "output", ["out.zarr", "out.nc", "out.csv", "out.zarr --window 0.5 --skip-bad"]
)
def test_resume_does_only_what_is_new_or_changed(output, reads):
    command(RESUME + output)
    write_as_csv(
        emgxr.simulate(participants=1, trials=2, duration=3, sampling_rate=1000).assign_coords(
            participant=["00"]
        ),
        Path("raw"),
    )
    shutil.copy("raw/01/1.csv", "raw/02/2.csv")
    reads.clear()
    assert "3 recordings already done, and 3 to do" in command(RESUME + output)
    assert sorted(reads) == ["00/1.csv", "00/2.csv", "02/2.csv"]

    name = output.split()[0]
    command(f"run raw --mains 50 -o fresh-{output}")
    if name == "out.csv":
        assert Path(name).read_text() == Path(f"fresh-{name}").read_text()
    else:
        xr.testing.assert_identical(emgxr.load(name), emgxr.load(f"fresh-{name}"))
    assert "0 recordings already done" in command(f"{RESUME}{output} --smooth boxcar")


def test_resume_continues_an_interrupted_run(reads, monkeypatch):
    write, written = Journal.write, []

    def interrupting(*arguments):
        if len(written) == 2:
            raise KeyboardInterrupt
        written.append(write(*arguments))
        return written[-1]

    with monkeypatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setattr(Journal, "write", interrupting)
        command("run raw --mains 50 -o out.zarr", 130)
    reads.clear()
    command(RESUME + "out.zarr")
    assert len(reads) == 2
    expected = emgxr.extract_features(emgxr.clean(emgxr.open_study("raw"), mains=50))
    xr.testing.assert_equal(emgxr.load("out.zarr"), expected)


def test_resume_tries_skipped_files_again_and_spares_other_outputs(reads):
    spoil("raw/02/1.csv", 2000)
    for _ in range(2):
        reads.clear()
        assert "Skipped 1 file" in command(RESUME + "out.zarr --skip-bad")
    assert reads == ["02/1.csv"]
    emgxr.save(emgxr.simulate(duration=1), "other.zarr")
    assert "--overwrite" in command(RESUME + "other.zarr", 1)


def test_resume_redoes_a_participant_whose_reference_changed(reads):
    Path("recipe.toml").write_text(
        '[[steps]]\nname = "smooth"\n[[steps]]\nname = "normalize"\nreference = { trial = "1" }\n'
    )
    command("run raw --recipe recipe.toml -o out.zarr")
    shutil.copy("raw/01/1.csv", "raw/02/1.csv")
    said = command("run raw --recipe recipe.toml -o out.zarr --resume")
    assert "2 recordings already done" in said
    xr.testing.assert_allclose(
        emgxr.load("out.zarr"),
        emgxr.extract_features(emgxr.apply_recipe(emgxr.open_study("raw"), "recipe.toml")),
    )


def assert_resumed_as_fresh(line):
    said = command(f"{line} -o out.zarr --resume")
    command(f"{line} -o fresh.zarr")
    xr.testing.assert_identical(emgxr.load("out.zarr"), emgxr.load("fresh.zarr"))
    return said


EPOCHS = "run raw --mains 50 --features rms --events events.csv --epoch 0 0.5"


def test_resume_follows_epochs_that_a_new_participant_moves_along():
    Path("events.csv").write_text("participant,onset,label\n01,1,a\n01,2,b\n02,1,a\n02,2,a\n")
    command(f"{EPOCHS} -o out.zarr --layout {{participant}}/{{trial}}.csv --match ^01")
    assert_resumed_as_fresh(EPOCHS)


def test_resume_redoes_only_those_whose_events_changed():
    Path("events.csv").write_text("participant,onset\n01,1\n02,1\n")
    command(f"{EPOCHS} -o out.zarr")
    Path("events.csv").write_text("participant,onset\n01,1\n02,2\n")
    assert "2 recordings already done" in assert_resumed_as_fresh(EPOCHS)


def test_resume_notices_a_coord_that_events_are_matched_by():
    Path("events.csv").write_text("group,onset\nx,1\ny,2\n")
    Path("people.csv").write_text("participant,group\n01,x\n02,y\n")
    command(f"{EPOCHS} -o out.zarr --participants people.csv")
    Path("people.csv").write_text("participant,group\n01,y\n02,x\n")
    assert_resumed_as_fresh(f"{EPOCHS} --participants people.csv")


@pytest.mark.parametrize("options", ["2", '{ trial = "1" }\nper = ["channel"]\nmethod = "mean"'])
def test_resume_with_a_reference_that_participants_share(options):
    Path("r.toml").write_text(f'[[steps]]\nname = "normalize"\nreference = {options}\n')
    command("run raw --recipe r.toml --features rms -o out.zarr")
    shutil.copy("raw/01/2.csv", "raw/02/1.csv")
    assert_resumed_as_fresh("run raw --recipe r.toml --features rms")


@pytest.mark.parametrize(
    "make",
    [lambda ds: ds, lambda ds: ds.isel(participant=0), lambda ds: ds.reset_coords(drop=True)],
)
def test_resume_tells_apart_recordings_that_came_from_no_file(make):
    values = np.random.default_rng(0).normal(size=(3, 2, 1500))
    emgxr.save(make(emgxr.from_array(values, 1000)), "study.zarr")
    command("run study.zarr --mains 50 --features rms -o out.zarr")
    assert "0 to do" in assert_resumed_as_fresh("run study.zarr --mains 50 --features rms")


def test_a_store_with_skipped_files_can_be_run_on():
    spoil("raw/02/1.csv", 2000)
    command("convert raw -o study.zarr --skip-bad")
    assert "Skipped 1 file" in command("run study.zarr -o out.zarr --features rms")
    assert emgxr.load("out.zarr").isnull().values[..., 0, 0].tolist() == [[0, 0], [1, 0]]


def test_a_recipe_that_resamples_repeats_no_step_of_a_store():
    filtered = emgxr.notch(emgxr.open_study("raw", resample=800), 50)
    cube = emgxr.extract_features(filtered, "rms")
    emgxr.save(filtered, "study.zarr")
    emgxr.save(cube, "r.toml")
    for study in ("raw", "study.zarr"):
        command(f"run {study} --recipe r.toml -o out.zarr --overwrite")
        xr.testing.assert_equal(emgxr.load("out.zarr"), cube)
    assert "Leave out --resample" in command("run raw --recipe r.toml --resample 500 -o b.nc", 1)


def test_errors_in_a_recipe_speak_of_its_options_and_the_rest_of_flags():
    Path("r.toml").write_text('[[steps]]\nname = "clean"\nmains = 50\nsmooth = "gaus"\n')
    assert "r.toml, clean: smooth=" in command("run raw --recipe r.toml -o out.zarr", 1)
    Path("r.toml").write_text('[[steps]]\nname = "rectify"\n')
    assert "Error: --window 9 s" in command("run raw --recipe r.toml --window 9 -o out.zarr", 1)


def test_a_recording_too_short_to_clean_names_no_option_that_the_command_lacks():
    Path("short.csv").write_text("Time,a\n0,1\n0.001,2\n0.002,1\n")
    assert "Cleaning takes 0.03 s, more than the" in command("run short.csv -o out.csv", 1)


def test_no_kind_of_input_is_written_to():
    Path("events.csv").write_text("onset\n1\n")
    command("convert raw -o study.zarr")
    for line in (f"{EPOCHS} -o events.csv", "run study.zarr -o study.zarr/inner.zarr"):
        assert "part of the input" in command(f"{line} --overwrite", 1)


def test_help_and_import_load_no_heavy_library_and_the_accessor_still_appears():
    script = (
        "import sys, emgxr.cli; emgxr.cli.app(['run', '--help'], standalone_mode=False);"
        "assert not {'numba', 'scipy.signal', 'dask.array', 'polars'} & set(sys.modules);"
        "import xarray; assert 'notch' in dir(xarray.Dataset().emg)"
    )
    assert (
        b"--mains"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    )
