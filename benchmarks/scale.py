"""Long recordings, many recordings and uneven ones: tasks, the scheduler's load, time and memory.

    python benchmarks/scale.py [graph] [cluster] [long] [many] [uneven] [--quick]

Each measurement has a process of its own. The full run needs about 8 GB of temporary disk.
"""

import argparse
import json
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import polars as pl
import xarray as xr
from harness import best_of, hardware, in_new_process, peak_gb, race, report, timed

import emgxr
from emgxr.chunks.stretches import recordings_apart

RATE, CHANNELS = 2000, 4


def write_csv(path: Path, seconds: float, channels: int = CHANNELS) -> Path:
    """Noise and mains hum with six decimals, written a minute at a time."""
    path.parent.mkdir(parents=True, exist_ok=True)
    noise = np.random.default_rng(0).normal(0, 0.05, (channels, 60 * RATE))
    noise += 0.05 * np.sin(2 * np.pi * 50 * np.arange(60 * RATE) / RATE)
    total = int(seconds * RATE)
    with path.open("wb") as file:
        for start in range(0, total, 60 * RATE):
            stamps = np.arange(start, min(start + 60 * RATE, total)) / RATE
            columns = {f"EMG{k + 1}": row[: stamps.size] for k, row in enumerate(noise)}
            table = pl.DataFrame({"Time": stamps, **columns})
            table.write_csv(file, include_header=not start, float_precision=6)
    return path


def copies(folder: Path, count: int, seconds: float, channels: int = CHANNELS) -> Path:
    first = write_csv(folder / "P0.csv", seconds, channels)
    for k in range(1, count):
        (folder / f"P{k}.csv").hardlink_to(first)
    return folder


def opened(source: str) -> xr.Dataset:
    if not source.isdigit():
        return emgxr.open_study(source)
    noise = da.random.default_rng(0).standard_normal(
        (CHANNELS, int(source) * RATE), chunks=(-1, 2**19)
    )
    return emgxr.from_array(noise, RATE)


def lazy_cube(study: xr.Dataset) -> xr.DataArray:
    return emgxr.extract_features(emgxr.clean(study, mains=50))


def step_by_step(study: xr.Dataset) -> xr.DataArray:
    """The same, with each of clean's five steps called by itself."""
    filtered = emgxr.bandpass(emgxr.remove_hum(study, 50))
    return emgxr.extract_features(emgxr.fill_gaps(emgxr.smooth(emgxr.rectify(filtered))))


def tasks_in(lazy: Any) -> int:
    return len(dask.optimize(lazy)[0].__dask_graph__())


def measure(job: str, source: str, output: str = "") -> dict[str, float]:
    """What the child process does, once it is warm."""
    lazy_cube(emgxr.simulate(participants=1).chunk(time=9000)).compute()
    if job == "features":
        building, cube = timed(lambda: lazy_cube(opened(source)))
        start, seconds = time.process_time(), timed(cube.compute)[0]
        cpu, peak = time.process_time() - start, peak_gb()
        found = {
            "building": building,
            "seconds": building + seconds,
            "cpu": cpu,
            "cores": cpu / seconds,
        }
        return found | {"peak": peak, "tasks": tasks_in(cube)}
    if job == "slice":
        cleaned = emgxr.clean(opened(source), mains=50)
        middle = cleaned.sizes["time"] / RATE / 2
        return {"seconds": best_of(2, cleaned.sel(time=slice(middle, middle + 5)).compute)[0]}
    study = opened(source) if job == "convert" else emgxr.clean(opened(source), mains=50)
    seconds = timed(lambda: (emgxr.save(study, output, overwrite=True), emgxr.load(output)))[0]
    return {"seconds": seconds, "peak": peak_gb()}


def child(*arguments: object) -> Any:
    return in_new_process(__file__, "--child", *arguments)


def graph(folder: Path, share: float) -> None:
    """Tasks for an hour of 64 channels, and the time of separate steps on a shorter recording."""
    hour = emgxr.simulate(participants=1, channels=64, duration=3600)
    millions = hour.signal.size / 1e6
    for name, make in (("clean", lazy_cube), ("separate steps", step_by_step)):
        report(
            f"Tasks a million samples, through {name}",
            tasks_in(make(hour)) / millions,
            "",
            most=0.7,
        )
    cleaned = emgxr.clean(hour, mains=50)
    report("Likewise to the cleaned waveforms", tasks_in(cleaned) / millions, "")
    windows = emgxr.extract_features(cleaned, window=1)
    report("Likewise to features in windows", tasks_in(windows) / millions, "")
    study = emgxr.open_study(write_csv(folder / "wide.csv", 260 * share, 64))
    whole, separate = race(
        {f.__name__: f(study).compute for f in (lazy_cube, step_by_step)}, 4
    ).values()
    report("Time of separate steps against clean", separate / whole, "×", most=1.1)


def cluster(folder: Path, share: float) -> None:
    """CPU time of a scheduler and of two workers, each in a process of its own."""
    from distributed import Client, SubprocessCluster

    copies(folder / "wide", 4, 1040 * share, 64)
    copies(folder / "small", int(3000 * share), 3)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": 50}
    options["scheduler_kwargs"] = {**local, "dashboard": False}
    options["worker_kwargs"] = {**local, "dashboard": False}
    with SubprocessCluster(**local, **options) as pool, Client(pool) as client:
        client.wait_for_workers(2)

        def spent(work: Any) -> tuple[np.ndarray, Any]:
            def clocks() -> np.ndarray:
                workers = sum(client.run(time.process_time).values())
                return np.array(
                    [
                        client.run_on_scheduler(time.process_time),
                        workers,
                        time.process_time(),
                        time.perf_counter(),
                    ]
                )

            before, result = clocks(), work()
            return clocks() - before, result

        lazy_cube(emgxr.open_study(copies(folder / "warm", 8, 300 * share))).compute()
        (idle, *_, waited), _ = spent(lambda: time.sleep(3))
        report("The scheduler with nothing to do", 100 * idle / waited, "% of a core")
        for name in ("wide", "small"):
            (_, counting, here, _), study = spent(lambda name=name: emgxr.open_study(folder / name))
            (*_, building, _), cube = spent(lambda study=study: lazy_cube(study))
            (scheduler, workers, sending, wall), _ = spent(cube.compute)
            each = 1e9 / study.signal.size
            report(f"{name}: opening, on the workers", counting * each, "ns")
            report(
                f"{name}: the client, from opening to the cube",
                (here + building + sending) * each,
                "ns",
            )
            report(f"{name}: the workers", workers * each, "ns")
            report(
                f"{name}: the scheduler against the workers", 100 * scheduler / workers, "%", most=1
            )
            busy = scheduler - idle / waited * wall
            report(
                f"{name}: the same, without what it spends when idle",
                100 * busy / workers,
                "%",
                most=1,
            )
        with recordings_apart():  # A task each, and so short that only the tasks take time.
            crumbs = emgxr.simulate(participants=int(1000 * share), channels=1, duration=0.1)
            cube = emgxr.extract_features(emgxr.rectify(crumbs), "rms")
        (scheduler, *_), _ = spent(cube.compute)
        report("The scheduler, for each task", 1e3 * scheduler / tasks_in(cube), "ms")


def long(folder: Path, share: float) -> None:
    whole = int(12 * 3600 * share)
    sources: dict[str, list[Any]] = {"CSV": [], "Zarr": [], "a Dask array": [whole // 10, whole]}
    for seconds in (whole // 10, whole):
        sources["CSV"].append(write_csv(folder / f"{seconds}.csv", seconds))
        sources["Zarr"].append(folder / f"{seconds}.zarr")
        converted = child("convert", sources["CSV"][-1], sources["Zarr"][-1])
    report("Converting to Zarr and reopening: peak", converted["peak"], "GB", most=1.5)
    for name, pair in sources.items():
        tenth, full = (child("features", source) for source in pair)
        report(f"From {name}: time", full["seconds"], "s")
        report(f"From {name}: cores in use", full["cores"], "")
        report(f"From {name}: peak", full["peak"], "GB", most=1.5)
        report(
            f"From {name}: CPU time against a tenth of the size",
            full["cpu"] / tenth["cpu"],
            "×",
            most=13,
        )
    report(
        "Cleaning 5 s from the middle of the CSV file",
        child("slice", sources["CSV"][1])["seconds"],
        "s",
    )
    shutil.rmtree(sources["Zarr"][1])
    saved = child("clean", sources["CSV"][1], folder / "clean.zarr")
    report("Saving the cleaned recording and reopening: peak", saved["peak"], "GB", most=1.5)
    shutil.rmtree(folder / "clean.zarr")
    wide = write_csv(folder / "wide.csv", 900 * share, 64)
    report("64 channels, to the cube: peak", child("features", wide)["peak"], "GB", most=1.5)
    saved = child("clean", wide, folder / "clean.zarr")
    report("64 channels, cleaned and saved: peak", saved["peak"], "GB", most=1.5)


def many(folder: Path, share: float) -> None:
    counts = int(1000 * share), int(10_000 * share)
    few, all_ = (child("features", copies(folder / str(count), count, 3)) for count in counts)
    each = all_["seconds"] / counts[1]
    report(f"Each of {counts[1]:,} recordings of 3 s", each * 1e3, "ms")
    report(
        f"Its CPU time against each of {counts[0]:,}", all_["cpu"] / few["cpu"] / 10, "×", most=1.3
    )
    report("Peak", all_["peak"], "GB", most=1.5)
    report("Tasks", all_["tasks"], "")
    report(
        "Opening and building the graph", 100 * all_["building"] / all_["seconds"], "%", most=33.3
    )


def uneven(folder: Path, share: float) -> None:
    short, minutes = int(200 * share), int(60 * share)
    equal = child("features", copies(folder / "equal", short + minutes, 60))
    write_csv(copies(folder / "uneven", short, 60) / "P9999.csv", 60 * minutes)
    found = child("features", folder / "uneven")
    report(
        "One long recording among short ones, against equal ones",
        found["seconds"] / equal["seconds"],
        "×",
        most=2,
    )
    sizes = []
    for name in ("equal", "uneven"):
        child("convert", folder / name, folder / f"{name}.zarr")
        sizes.append(
            sum(file.stat().st_size for file in (folder / f"{name}.zarr/signal").rglob("*"))
        )
    report("Its store, against theirs", sizes[1] / sizes[0], "×")


def main() -> None:
    parts = {part.__name__: part for part in (graph, cluster, long, many, uneven)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--quick", action="store_true", help="use a tenth of each size")
    given = parser.parse_args()
    print(hardware())
    for name in given.parts:
        print(f"\n{name}")
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), 0.1 if given.quick else 1)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main()
