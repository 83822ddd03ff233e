"""The entropies and the time-domain power spectrum descriptors, beside LibEMG's.

    python benchmarks/further_features.py --peer PYTHON [--quick]

--peer names a Python that has libemg, which needs NumPy 1 and so an environment of its own. Only
its feature extractor is loaded. Both get the same 8 channels at 1 kHz, in windows of 200 samples
every 50, on one thread. LibEMG's time leaves out cutting the windows.
"""

import argparse
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from harness import best_of, hardware, report

import emgxr

RATE, CHANNELS, WINDOW, STEP = 1000, 8, 200, 50
# Each feature, with LibEMG's names and the seconds of signal that it is timed on.
CASES = {
    "sampen": ("SAMPEN", 5),
    "fuzzyen": ("FUZZYEN", 5),
    "tdpsd": ("M0 M2 M4 SPARSI IRF WLF", 300),
}
PEER = """
import importlib.util, pathlib, runpy, sys, time, numpy as np
folder = pathlib.Path(importlib.util.find_spec("libemg").origin).parent
extractor = runpy.run_path(str(folder / "feature_extractor.py"))["FeatureExtractor"]()
views = np.lib.stride_tricks.sliding_window_view(np.load(sys.argv[1]), int(sys.argv[2]), axis=1)
windows, times = views[:, :: int(sys.argv[3])].transpose(1, 0, 2).copy(), []
for _ in range(2):
    began = time.perf_counter()
    extractor.extract_features(sys.argv[4].split(), windows)
    times.append(time.perf_counter() - began)
print(min(times))
"""


def ours(study: xr.Dataset, name: str) -> np.ndarray:
    cube = emgxr.extract_features(study, name, window=WINDOW / RATE, step=STEP / RATE)
    return cube.compute(scheduler="sync").values


def theirs(python: str, x: np.ndarray, names: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "x.npy"), x)
        command = [python, "-c", PEER, str(path), str(WINDOW), str(STEP), names]
        return float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer")
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    print(hardware())
    for name, (names, seconds) in CASES.items():
        size = RATE * seconds // (5 if given.quick else 1)
        x = np.random.default_rng(0).normal(size=(CHANNELS, size))
        time, values = best_of(4, partial(ours, emgxr.from_array(x, RATE), name))
        assert np.isfinite(values).mean() > 0.99
        report(f"{name}, for each window and channel", 1e6 * time / values[..., 0].size, "µs")
        if given.peer:
            report(
                f"{name}, faster than LibEMG", theirs(given.peer, x, names) / time, "×", least=10
            )


if __name__ == "__main__":
    main()
