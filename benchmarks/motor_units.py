"""Decomposition: its accuracy, its memory, and its CPU time beside openhdemg's.

    python benchmarks/motor_units.py SCORING [PART ...] [--real MAT] [--openhdemg PYTHON]

SCORING is a folder with `simulate_grid.py` and `score_motor_units.py`. MAT is the otb_testfile.mat
that openhdemg ships, and PYTHON an interpreter that has openhdemg 0.2. Name parts to run only
those. All but `speed` take about five minutes of one core, and `speed` as long again.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from harness import hardware, in_new_process, peak_gb, report

import emgxr
from emgxr import motor_units

RATE = 2048
CASES = {"A": {"seed": 1, "level": 0.2, "snr": 35}, "B": {"seed": 2, "level": 0.5, "snr": 30}}
PEER = """
import json, sys, time
import numpy as np, pandas as pd, openhdemg.library as emg
x = np.load(sys.argv[1])
file = {"SOURCE": "CUSTOMCSV", "FILENAME": "B", "RAW_SIGNAL": pd.DataFrame(x.T), "FSAMP": 2048.0,
        "IED": 8.0, "EMG_LENGTH": x.shape[1]}
file["GOOD_CHANNELS"] = {str(k): True for k in range(len(x))}
start = time.process_time()
found = emg.EMGDecomposer().run_decomposition(file)
print("\\n" + json.dumps([time.process_time() - start, [t.tolist() for t in found["MUPULSES"]]]))
"""


def study_of(truth, samples=None):
    ds = emgxr.from_array(
        truth["samples"] if samples is None else samples, truth["rate"], unit="µV"
    )
    return ds.assign_coords(row=("channel", truth["row"]), column=("channel", truth["column"]))


def trains_of(units):
    rows = units.discharges.values.reshape(-1, units.sizes["discharge"] or 1)
    return [
        np.rint(row[np.isfinite(row)] * RATE).astype(int) for row in rows if np.isfinite(row[0])
    ]


def identities(units, truth):
    """The true unit of each found one, or -1."""
    table = np.array([[agreement(f, t)[0] for t in truth["spikes"]] for f in trains_of(units)])
    return np.where(table.max(1) >= 0.5, table.argmax(1), -1)


def judge(name, trains, truth, least=None):
    found = score(trains, truth["spikes"])
    report(
        f"{name}: units matched, of {found['accepted']} accepted", found["matched"], "", least=least
    )
    report("  share that match", found["matched"] / max(found["accepted"], 1), "", least=0.85)
    report("  false or duplicate", found["false"] + found["duplicates"], "", most=0)
    return found["matched"]


def spoiled(x):
    """With drifting hum as strong as the EMG, a flat channel, a noisy one, and four knocks."""
    rng, t = np.random.default_rng(0), np.arange(x.shape[1]) / RATE
    phase = 2 * np.pi * (50.03 * t + 0.02 * np.sin(0.5 * t))
    x = x.copy()
    for harmonic, size in ((1, 200), (3, 60), (5, 30)):
        gain, shift = rng.uniform(0.5, 1.5, (len(x), 1)), rng.normal(0, 0.3, (len(x), 1))
        x += size * gain * np.sin(harmonic * phase + shift)
    for onset in (4.3, 8.1, 11.7, 15.2):
        since = np.maximum(t - onset, 0)
        x += rng.normal(4000, 2000, (len(x), 1)) * np.exp(-since / 0.03) * np.sin(150 * since)
    x[17], x[42] = 0, rng.normal(0, 1500, t.size)
    return x


def simulated(given):
    errors = []
    for name, options in CASES.items():
        truth = simulate(**options)
        units = emgxr.decompose(study_of(truth))
        judge(name, trains_of(units), truth, 18)
        speeds = motor_units.velocity(units, spacing=8).velocity.to_numpy()
        errors += list(abs(speeds / truth["velocity"][identities(units, truth)] - 1))
    what = f"Velocity: median error, of {np.isfinite(errors).sum()} units in {len(errors)}"
    report(what, 100 * np.nanmedian(errors), "%", most=2)
    units = emgxr.decompose(study_of(truth, spoiled(truth["samples"])))
    judge("B with hum, two bad channels and four knocks", trains_of(units), truth, 16)


def seeds(given):
    matched = []
    for seed in given.seeds:
        truth = simulate(seed=seed, level=0.3, snr=30)
        matched.append(judge(f"Seed {seed}", trains_of(emgxr.decompose(study_of(truth))), truth))
    report("Other seeds: mean of the units matched", np.mean(matched), "", least=18)


def tracking(given):
    truths = [simulate(seed=4, level=0.2, snr=30), simulate(seed=4, level=0.3, snr=30, duration=18)]
    both = [emgxr.decompose(study_of(truth)) for truth in truths]
    known = [identities(*pair) for pair in zip(both, truths, strict=True)]
    report("Tracking: units found in both simulations", len({*known[0]} & {*known[1]} - {-1}), "")
    for distinct in (True, False):
        tracks = motor_units.track(both, distinct=distinct).track.values
        pairs = np.argwhere(tracks[0][:, None] == tracks[1])
        right = sum(known[0][i] == known[1][j] for i, j in pairs)
        report(f"  distinct={distinct}: right pairs, beside {len(pairs) - right} wrong", right, "")


def real(given):
    reference = motor_units.read(given.real, signal=True)
    study = reference[["signal"]].assign_attrs(steps="[]")
    whole = trains_of(emgxr.decompose(study))
    best = score(whole, trains_of(reference))["best"]
    report(
        f"Real: reference units matched, by {len(whole)} accepted", sum(best >= 0.9), "", least=4
    )
    print(f"  agreement with each {best.round(2)}; fewest discharges {min(map(len, whole))}")
    halves = [trains_of(emgxr.decompose(study.isel(channel=slice(k, None, 2)))) for k in (0, 1)]
    sizes = " and ".join(str(len(half)) for half in halves)
    report(f"  units on which halves agree, of {sizes}", score(*halves)["matched"], "")
    confirmed = sum(score(halves[0] + halves[1], whole)["best"] >= 0.9)
    report("  units of the whole grid that either half finds", confirmed, "")
    spectrum = np.fft.rfft(study.signal.values[0])
    for name, rows in (("alike in all channels", 1), ("apart in each", len(spectrum))):
        turns = np.exp(2j * np.pi * np.random.default_rng(0).random((rows, spectrum.shape[1])))
        units = emgxr.decompose(emgxr.from_array(np.fft.irfft(spectrum * turns), RATE))
        report(f"  units with phases randomised, {name}", units.sizes["motor_unit"], "", most=0)


def ours(path):
    """In a process of its own: the CPU seconds, the peak memory and the trains."""
    ds = emgxr.load(path)
    emgxr.decompose(ds.isel(time=slice(3 * RATE), channel=slice(8)))  # Compiles, and imports.
    start = time.process_time()
    trains = trains_of(emgxr.decompose(ds))
    print(json.dumps([time.process_time() - start, peak_gb(), [t.tolist() for t in trains]]))


def speed(given):
    truth = simulate(**CASES["B"])
    with tempfile.TemporaryDirectory() as folder:
        emgxr.save(study_of(truth), f"{folder}/B.zarr")
        np.save(f"{folder}/B.npy", truth["samples"])
        one = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        environment = {**os.environ, **one, "MPLBACKEND": "agg", "QT_QPA_PLATFORM": "offscreen"}
        command = [given.openhdemg, "-c", PEER, f"{folder}/B.npy"]
        printed = subprocess.run(
            command, env=environment, check=True, stdout=subprocess.PIPE
        ).stdout
        seconds, memory, trains = in_new_process(__file__, "--ours", f"{folder}/B.zarr")
    theirs, their_trains = json.loads(printed.splitlines()[-1])
    judge(f"B, emgxr in {seconds:.1f} CPU s", trains, truth, 18)
    judge(f"B, openhdemg in {theirs:.0f} CPU s", their_trains, truth)
    report("CPU time: openhdemg's over ours", theirs / seconds, "×", least=15)
    report("Peak memory", memory, "GB", most=1)


def long(given):
    """Contractions of one muscle, each with discharges of its own, end to end."""
    truths = [simulate(seed=3, level=0.3, snr=30, duration=seconds) for seconds in (29, 31)]
    truths *= given.minutes
    starts = np.cumsum([0, *(truth["samples"].shape[1] for truth in truths)])
    count = min(len(truth["spikes"]) for truth in truths)
    spikes = [
        np.concatenate([t["spikes"][k] + start for t, start in zip(truths, starts, strict=False)])
        for k in range(count)
    ]
    with tempfile.TemporaryDirectory() as folder:
        samples = np.hstack([truth["samples"] for truth in truths])
        emgxr.save(emgxr.from_array(samples, RATE), f"{folder}/long.zarr")
        del samples
        seconds, memory, trains = in_new_process(__file__, "--ours", f"{folder}/long.zarr")
    judge(f"{given.minutes} minutes in {seconds:.0f} CPU s", trains, {"spikes": spikes})
    report("  peak memory", memory, "GB", most=2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", emgxr.EmgWarning)
    if sys.argv[1:2] == ["--ours"]:
        sys.exit(ours(sys.argv[2]))
    parts = {part.__name__: part for part in (simulated, seeds, tracking, real, long, speed)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("scoring", type=Path)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--real")
    parser.add_argument("--openhdemg")
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13, 14, 15])
    parser.add_argument("--minutes", type=int, default=10)
    given = parser.parse_args()
    sys.path.insert(0, str(given.scoring))
    from score_motor_units import agreement, score
    from simulate_grid import simulate

    print(hardware())
    lacking = {"real": not given.real, "speed": not given.openhdemg}
    for name in given.parts or [name for name in parts if not lacking.get(name)]:
        parts[name](given)
