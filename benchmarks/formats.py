"""Reading EDF and BDF beside MNE, and C3D beside ezc3d.

    python benchmarks/formats.py [--quick]

Each contender goes from paths to arrays of all the samples, on one thread and after its imports.
emgxr is timed twice: its reader alone, and `open_study(...).signal.values`, which also judges which
channels are EMG and copies the chunks into one array. A ratio above 1 means that emgxr is faster.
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
from emgxr.formats.files import File
from emgxr.formats.readers import open_recording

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


def by_reader(path: Path) -> np.ndarray:
    recording = open_recording(File.at(path), None)
    return recording.stretch(range(CHANNELS), 0, recording.channels[0].length)().values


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
        layout = f"{{participant}}.{suffix}"
        contenders = {
            peer: lambda: [read(path) for path in paths],
            "reader": lambda: [by_reader(path) for path in paths],
            "open_study": lambda: emgxr.open_study(folder, layout=layout).signal.values,
        }
        for ours in ("reader", "open_study"):
            np.testing.assert_allclose(contenders[ours]()[-1], read(paths[-1]), atol=1e-12)
        times = race(contenders, rounds)
    for ours in ("reader", "open_study"):
        what = f"{suffix.upper()}, {files} × {seconds} s: {ours} {times[ours]:.3f} s, {peer}"
        report(f"{what} {times[peer]:.3f} s", times[peer] / times[ours], "x")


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
