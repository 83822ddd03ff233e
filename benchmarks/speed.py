"""The study workload, from `open_study` through `clean` to the computed cube, beside its peers.

    python benchmarks/speed.py [PART ...] [--quick] [--facial FOLDER]

The workload is 20 participants × 2 trials × 8 channels × 60 s at 2 kHz, as CSV with six decimals.
Times are wall nanoseconds a sample in a warm process, the best of a few rounds. The parts are
peers, digits, memory, variants, stages, cluster and processes; the default is all of them.
"""

import argparse
import compileall
import contextlib
import io
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import polars as pl
import scipy_script
import xarray as xr
from harness import best_of, hardware, race, report, timed

import emgxr
from emgxr.chunks.computing import cluster as local_cluster
from emgxr.cli.demo import write_as_csv

ROUNDS = 5
EMGFLOW = """
import sys, EMGFlow
paths = EMGFlow.make_paths(sys.argv[2], sys.argv[1])
EMGFlow.clean_signals(paths, sampling_rate=2000, notch_f0=50)
EMGFlow.extract_features(paths, sampling_rate=2000)
"""


@dataclass
class Workload:
    folder: Path
    participants: int
    facial: Path | None

    def csv(self, name: str = "csv", **changes: Any) -> Path:
        if not (self.folder / name).exists():
            options = {
                "participants": self.participants,
                "trials": 2,
                "channels": 8,
                "duration": 60,
            }
            write_as_csv(emgxr.simulate(**options | changes), self.folder / name)
        return self.folder / name

    def files(self) -> list[Path]:
        return sorted(self.csv().glob("*/*.csv"))

    def race(self, contenders: dict[str, Callable[[], Any]]) -> dict[str, float]:
        samples = self.participants * 2 * 8 * 120_000
        times = {name: 1e9 * time / samples for name, time in race(contenders, ROUNDS).items()}
        for name, time in times.items():
            report(name, time, "ns")
        return times


def cube_of(study: xr.Dataset) -> xr.DataArray:
    return emgxr.extract_features(emgxr.clean(study, mains=50)).compute()


def from_path(path: Path) -> Callable[[], xr.DataArray]:
    return lambda: cube_of(emgxr.open_study(path))


def peers(work: Workload) -> None:
    files, spawn = work.files(), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=spawn) as pool:
        theirs = np.array(list(pool.map(scipy_script.from_file, files)))
        notched = emgxr.clean(emgxr.open_study(work.csv()), mains=50, convention="emgflow")
        same = emgxr.extract_features(notched, on="envelope")
        np.testing.assert_allclose(same.values.reshape(theirs.shape), theirs, 1e-5)

        def script(hum: np.ndarray) -> Callable[[], Any]:
            return lambda: list(pool.map(partial(scipy_script.from_file, hum=hum), files))

        contenders = {
            "emgxr": from_path(work.csv()),
            "SciPy script with one notch, one process a core": script(scipy_script.NOTCH),
            "The same with a notch at each harmonic": script(scipy_script.HARMONICS),
            "Polars, parsing alone": lambda: [pl.read_csv(file).shape for file in files],
        }
        ours, scipy, harmonics, parsing = work.race(contenders).values()
    flow, hampel = _emgflow(work)
    report("EMGFlow, on one file", flow, "ns")
    report("Faster than the SciPy script with one notch", scipy / ours, "×", least=4)
    report("Faster than the one that also removes harmonics", harmonics / ours, "×", least=4)
    report("Faster than EMGFlow", flow / ours, "×", least=350)
    report("Time against parsing alone", ours / parsing, "×")
    channel = emgxr.open_study(files[0]).isel(channel=[0]).compute()
    own = best_of(ROUNDS, lambda: emgxr.screen(channel))[0] * 1e9 / 120_000
    report("Hampel, on one core", own, "ns")
    report("Faster than EMGFlow's Hampel", hampel / own, "×", least=100)


def _emgflow(work: Workload) -> tuple[float, float]:
    import EMGFlow

    paths = EMGFlow.make_paths(str(work.folder / "emgflow"))
    table = EMGFlow.read_file_type(shutil.copy(work.files()[0], paths["raw"]), "csv")

    def run() -> None:
        with contextlib.redirect_stderr(io.StringIO()):
            EMGFlow.clean_signals(paths, sampling_rate=2000, notch_f0=50)
            EMGFlow.extract_features(paths, sampling_rate=2000)

    hampel = timed(lambda: EMGFlow.apply_screen_artefacts(table, "EMG1", 2000))[0]
    return timed(run)[0] * 1e9 / (8 * 120_000), hampel * 1e9 / 120_000


def digits(work: Workload) -> None:
    """The same study with every digit of each float, as pandas writes by default."""
    study = emgxr.simulate(participants=work.participants, trials=2, channels=8, duration=60)
    files = []
    for participant, trial in np.ndindex(study.signal.shape[:2]):
        columns = dict(
            zip(study.channel.values, study.signal[participant, trial].values, strict=True)
        )
        files.append(work.folder / f"digits/P{participant}/{trial}.csv")
        files[-1].parent.mkdir(parents=True, exist_ok=True)
        pl.DataFrame({"Time": study.time.values, **columns}).write_csv(files[-1])
    contenders = {
        "emgxr, with 17 digits": from_path(work.folder / "digits"),
        "Polars, parsing alone": lambda: [pl.read_csv(file).shape for file in files],
    }
    ours, parsing = work.race(contenders).values()
    report("Time against parsing alone", ours / parsing, "×", most=1.5)


def memory(work: Workload) -> None:
    x = emgxr.open_study(work.csv()).signal.values.reshape(-1, 8, 120_000)
    with dask.config.set(scheduler="synchronous"):
        contenders = {
            "emgxr, from an array, on one core": lambda: cube_of(emgxr.from_array(x, 2000)),
            "SciPy script, likewise": lambda: [scipy_script.from_array(one) for one in x],
        }
        ours, scipy = work.race(contenders).values()
    report("Faster than SciPy on one core", scipy / ours, "×", least=3)


def variants(work: Workload) -> None:
    emgxr.save(emgxr.open_study(work.csv()), work.folder / "study.zarr")
    paths = {
        "8 channels, from CSV": work.csv(),
        "From Zarr": work.folder / "study.zarr",
        "With 1% of samples missing": work.csv("gaps", missing=0.01),
        "1 channel": work.csv("narrow", channels=1, duration=480),
        "256 channels": work.csv(
            "wide", channels=256, participants=1, duration=work.participants * 60 / 32
        ),
    }
    plain, stored, gaps, one, many = work.race({n: from_path(p) for n, p in paths.items()}).values()
    report("Faster from Zarr than from CSV", plain / stored, "×", least=1.5)
    report("Time with gaps against without", gaps / plain, "×", most=1.3)
    report("Time for 1 channel against 8", one / plain, "×", most=2)
    report("Time for 256 channels against 8", many / plain, "×", most=2)


def stages(work: Workload) -> None:
    """Where the time goes: each stage by itself, on all cores, from its input in memory."""
    study = emgxr.open_study(work.csv())
    raw = study.persist()
    filtered = emgxr.bandpass(emgxr.remove_hum(raw, 50)).persist()
    cleaned = emgxr.clean(raw, mains=50).persist()
    cube = emgxr.extract_features(cleaned)
    names = {d: cube.feature.values[cube.domain.values == d].tolist() for d in ("time", "spectral")}

    def finish(array: xr.DataArray) -> None:
        array.isel(time=0).compute()

    work.race(
        {
            "Opening": lambda: emgxr.open_study(work.csv()),
            "Reading and parsing": lambda: finish(study.signal),
            "Removing hum": lambda: finish(emgxr.remove_hum(raw, 50).signal),
            "Band-pass": lambda: finish(emgxr.bandpass(raw).signal),
            "Rectify, smooth and fill": lambda: finish(
                emgxr.clean(filtered, mains=None, band=None).envelope
            ),
            "Time features": lambda: emgxr.extract_features(cleaned, names["time"]).compute(),
            "Spectral features": lambda: emgxr.extract_features(
                cleaned, names["spectral"]
            ).compute(),
        }
    )


def cluster(work: Workload) -> None:
    run = from_path(work.csv())

    def on_threads() -> None:
        with dask.config.set(scheduler="threads"):
            run()

    with local_cluster(None, 2):
        threads, workers = work.race({"Threads": on_threads, "Two workers": run}).values()
    report("Time on two workers against threads", workers / threads, "×", most=1.5)


def processes(work: Workload) -> None:
    """Whole processes, from the command to its exit."""
    study = work.facial or work.csv("small", participants=2, channels=2, duration=10)

    def python(*arguments: object, **env: str) -> Callable[[], Any]:
        command = [sys.executable, *map(str, arguments)]
        return lambda: subprocess.run(
            command, check=True, capture_output=True, env=os.environ | env
        )

    compileall.compile_dir(Path(emgxr.__file__).parent, quiet=2)  # As installing does.
    run = ("-m", "emgxr", "run", study, "-o", work.folder / "out.zarr", "--overwrite")
    contenders = {
        "emgxr run": python(*run),
        "EMGFlow": python("-c", EMGFLOW, study.resolve(), work.folder / "flow"),
        "emgxr --help": python("-m", "emgxr", "--help"),
        "Importing xarray, dask.array, zarr and numba": python(
            "-c", "import xarray, dask.array, zarr, numba"
        ),
    }
    times = race(contenders, 3)
    for name, time in times.items():
        report(name, time, "s")
    ours, theirs, _, importing = times.values()
    first = timed(python(*run, NUMBA_CACHE_DIR=str(work.folder / "empty cache")))[0]
    report("emgxr run, faster than EMGFlow's process", theirs / ours, "×", least=1)
    report("Time of emgxr run against those imports", ours / importing, "×", most=1.7)
    report("Added by compiling, on the first run ever", first - ours, "s", most=15)


def main() -> None:
    parts = {f.__name__: f for f in (peers, digits, memory, variants, stages, cluster, processes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--quick", action="store_true", help="use 4 participants")
    parser.add_argument("--facial", type=Path, help="EMGFlow's sample study, for whole processes")
    given = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        work = Workload(Path(folder), 4 if given.quick else 20, given.facial)
        for name in given.parts:
            print(f"\n{name}")
            parts[name](work)


if __name__ == "__main__":
    main()
