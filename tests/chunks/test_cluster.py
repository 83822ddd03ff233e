"""Real worker processes and a mock of S3, all on 127.0.0.1."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import emgxr
from emgxr import EmgError, EmgWarning, progress
from emgxr.chunks.computing import compute, map_files
from emgxr.cli import app
from emgxr.cli.demo import write_as_csv
from emgxr.errors import NotFoundError, warn

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def s3():
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    s3fs = pytest.importorskip("s3fs")
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "test")
        for name in ("AWS_PROFILE", "AWS_ENDPOINT_URL_S3", "FSSPEC_S3_ENDPOINT_URL"):
            patch.delenv(name, raising=False)
        s3fs.S3FileSystem.clear_instance_cache()
        system = s3fs.S3FileSystem()
        system.mkdir("lab")
        yield system
    server.stop()


@pytest.fixture(scope="module")
def cluster(s3):
    """Started after the mock, so that its workers inherit the address."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local:
        yield local


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    write_as_csv(emgxr.simulate(participants=2, trials=2, duration=6, missing=0.002), folder)
    return folder


def pipeline(study):
    return emgxr.extract_features(emgxr.clean(study, mains=50))


@pytest.fixture(scope="module")
def expected(raw):
    return pipeline(emgxr.open_study(raw)).compute(scheduler="threads")


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_cluster_gives_the_cube_that_threads_do(raw, expected, client, suffix, tmp_path):
    emgxr.save(emgxr.open_study(raw, chunks=5000), tmp_path / f"study.{suffix}")
    emgxr.save(pipeline(emgxr.open_study(tmp_path / f"study.{suffix}")), tmp_path / "cube.zarr")
    xr.testing.assert_allclose(emgxr.load(tmp_path / "cube.zarr"), expected, rtol=1e-6)


def test_a_study_persisted_on_a_cluster_can_be_worked_on(raw, expected, client):
    persisted = emgxr.open_study(raw).chunk(time=5000).persist()
    xr.testing.assert_allclose(pipeline(persisted).compute(), expected, rtol=1e-6)


def die_once(block, flag):
    try:
        Path(flag).touch(exist_ok=False)
    except FileExistsError:
        return block
    os._exit(1)


def test_a_worker_that_is_killed_in_mid_run_changes_nothing(raw, expected, client, tmp_path):
    study = emgxr.clean(emgxr.open_study(raw, chunks=5000), mains=50)
    fatal = partial(die_once, flag=tmp_path / "died")
    data = study.envelope.data.map_blocks(fatal, meta=np.empty((0, 0, 0)))
    emgxr.save(study.assign(envelope=study.envelope.copy(data=data)), tmp_path / "clean.zarr")
    assert (tmp_path / "died").exists()
    found = emgxr.extract_features(emgxr.load(tmp_path / "clean.zarr"))
    xr.testing.assert_allclose(found, expected, rtol=1e-6)


def test_no_samples_pass_through_the_client(raw, client, tmp_path, monkeypatch):
    gathered, gather = [], client.gather
    monkeypatch.setattr(
        client, "gather", lambda *a, **k: gathered.append(gather(*a, **k)) or gathered[-1]
    )
    study = emgxr.open_study(raw)
    cleaned = emgxr.clean(study, mains=emgxr.detect_mains(study))
    emgxr.save(cleaned, tmp_path / "clean.zarr")
    one_channel, size = study.sizes["time"] * 8, distributed.protocol.pickle.dumps
    assert gathered and len(size(gathered)) < one_channel
    assert len(size(cleaned.envelope.data)) < one_channel


def test_warnings_and_errors_on_workers_reach_the_user(client, tmp_path):
    gappy = np.where(np.arange(4000) // 100 % 2, np.nan, 1.0)
    with pytest.warns(EmgWarning, match="free of gaps"):
        emgxr.psd(emgxr.from_array(gappy, 1000)).compute()
    rows = "".join(f"{k / 1000},{'oops' if k == 9000 else 1}\n" for k in range(20_000))
    (tmp_path / "07.csv").write_text(f"Time,zyg\n{rows}")
    study = emgxr.open_study(tmp_path)
    with pytest.raises(EmgError, match=r"07\.csv, line 9002"):
        study.compute()


@pytest.mark.parametrize("place", ["here", "threads", "workers"])
def test_mapped_files_give_their_results_warnings_and_errors_in_order(place, request):
    def opened(name):
        if name % 7 == 3:
            warn(f"odd {name}")
        if name >= 30:
            raise NotFoundError(f"no {name}")
        return name * 2, os.getpid()

    if place == "workers":
        request.getfixturevalue("client")
    threads = 4 if place == "threads" else 1
    with pytest.warns(EmgWarning) as caught:
        doubled, processes = zip(*map_files(opened, range(20), "", threads=threads), strict=True)
    assert doubled == tuple(range(0, 40, 2))
    assert [str(w.message) for w in caught] == ["odd 3", "odd 10", "odd 17"]
    assert caught[0].filename == __file__
    assert (os.getpid() in processes) == (place != "workers")
    with pytest.raises(NotFoundError, match="no 30"):
        map_files(opened, range(25, 60), "", threads=threads)


def test_progress_follows_a_cluster(client, monkeypatch):
    seen = []
    monkeypatch.setattr(
        progress, "_display", lambda _: progress.nullcontext(lambda *at: seen.append(at))
    )
    study = emgxr.from_array([2.0] * 50, 10).chunk(time=10).persist()
    (cube,) = compute("Working", emgxr.extract_features(study, "max"))
    assert cube.item() == 2 and seen[-1][0] == seen[-1][1] > 5
    assert [done for done, _ in seen] == list(range(1, len(seen) + 1))
    with pytest.raises(ZeroDivisionError):
        compute("Working", study.signal.data.map_blocks(lambda x: 1 // 0, dtype=float).sum())


@pytest.mark.parametrize("flag", ["--scheduler", "--workers"])
def test_the_command_joins_or_starts_a_cluster(raw, expected, cluster, flag, tmp_path):
    value = cluster.scheduler_address if flag == "--scheduler" else "1"
    result = CliRunner().invoke(app, ["run", str(raw), "-o", str(tmp_path / "o.zarr"), flag, value])
    assert result.exit_code == 0, result.output
    xr.testing.assert_allclose(emgxr.load(tmp_path / "o.zarr"), expected)


def test_studies_and_stores_may_be_on_s3(raw, expected, s3, client):
    s3.put(f"{raw}/", "lab/raw", recursive=True)
    emgxr.save(emgxr.open_study("s3://lab/raw"), "s3://lab/study.zarr")
    for _ in range(2):
        result = CliRunner().invoke(
            app, ["run", "s3://lab/study.zarr", "-o", "s3://lab/cube.zarr", "--resume"]
        )
        assert result.exit_code == 0, result.output
    assert "4 recordings already done" in result.output
    emgxr.save(emgxr.load("s3://lab/cube.zarr"), "s3://lab/cube.nc")
    xr.testing.assert_allclose(emgxr.load("s3://lab/cube.nc"), expected)
    assert s3.ls("lab", refresh=True) == [
        "lab/cube.nc",
        "lab/cube.zarr",
        "lab/raw",
        "lab/study.zarr",
    ]
