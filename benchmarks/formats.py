"""Reading EDF and BDF beside MNE, and C3D beside ezc3d.

    python benchmarks/formats.py [--quick]

Each contender goes from paths to an array of all the samples, on one thread and after its imports.
The files are in the system's cache. A ratio above 1 means that emgxr is faster.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import dask
import edfio
import ezc3d
import mne
import numpy as np
from harness import hardware, race, report

import emgxr

RATE, CHANNELS, MARKERS = 2000, 16, 40
NAMES = [f"EMG {k}" for k in range(1, CHANNELS + 1)]


def samples(seconds: int) -> np.ndarray:
    return np.random.default_rng(0).normal(scale=1e-4, size=(CHANNELS, seconds * RATE))


def write_edf(path: Path, seconds: int) -> None:
    signal, file = (edfio.EdfSignal, edfio.Edf)
    if path.suffix == ".bdf":
        signal, file = (edfio.BdfSignal, edfio.Bdf)
    rows = zip(NAMES, samples(seconds), strict=True)
    file([signal(row, RATE, label=name, physical_dimension="V") for name, row in rows]).write(path)


def write_c3d(path: Path, seconds: int) -> None:
    c3d = ezc3d.c3d()
    point, analog = c3d["parameters"]["POINT"], c3d["parameters"]["ANALOG"]
    point["RATE"]["value"], point["LABELS"]["value"] = [100], [f"M{k}" for k in range(MARKERS)]
    analog["RATE"]["value"], analog["LABELS"]["value"] = [RATE], NAMES
    analog["UNITS"]["value"] = ["V"] * CHANNELS
    c3d["data"]["points"] = np.ones((4, MARKERS, seconds * 100))
    c3d["data"]["analogs"] = samples(seconds)[None]
    c3d.write(str(path))


def by_mne(path: Path) -> np.ndarray:
    return mne.io.read_raw(path, verbose="error").get_data()


def by_ezc3d(path: Path) -> np.ndarray:
    return ezc3d.c3d(str(path))["data"]["analogs"][0]


FORMATS: dict[str, tuple[Callable[[Path, int], None], str, Callable[[Path], np.ndarray]]] = {
    "edf": (write_edf, "MNE", by_mne),
    "bdf": (write_edf, "MNE", by_mne),
    "c3d": (write_c3d, "ezc3d", by_ezc3d),
}


def compare(suffix: str, files: int, seconds: int, rounds: int) -> None:
    write, peer, read = FORMATS[suffix]
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k:02}.{suffix}") for k in range(files)]
        write(paths[0], seconds)
        for path in paths[1:]:
            path.write_bytes(paths[0].read_bytes())
        contenders = {
            "emgxr": lambda: emgxr.open_study(folder).signal.values,
            peer: lambda: np.stack([read(path) for path in paths]) if files > 1 else read(paths[0]),
        }
        ours, theirs = (work().reshape(-1, seconds * RATE) for work in contenders.values())
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
        del ours, theirs
        times = race(contenders, rounds)
    what = f"{suffix.upper()}, {files} × {seconds} s: {peer} {times[peer]:.3f} s, emgxr"
    report(f"{what} {times['emgxr']:.3f} s", times[peer] / times["emgxr"], "x", least=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    long, many, rounds = (20, 4, 2) if parser.parse_args().quick else (300, 40, 3)
    print(f"{CHANNELS} channels at {RATE} Hz, and {MARKERS} markers in C3D. {hardware()}")
    with dask.config.set(scheduler="synchronous"):
        for suffix in FORMATS:
            compare(suffix, 1, long, rounds)
            compare(suffix, many, 5, rounds)


if __name__ == "__main__":
    main()
