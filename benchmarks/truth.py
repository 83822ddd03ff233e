"""How far known faults move the results of real EMG, for emgxr and for its peers.

    python benchmarks/truth.py [FOLDER]

FOLDER holds the real recordings, and is by default the one that EMGXR_RECORDINGS names. Each
contender's truth is its own result for the sound recording, without any step against hum. The
errors are the largest over the recordings, and the tables are those of docs/accuracy.md.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

import emgxr

Chain = Callable[[np.ndarray, float, int | None], xr.Dataset]
MAINS, NEAR = 50, 0.02  # An onset is right if it lies within so many seconds of a true one.


def recordings(folder: Path) -> Iterator[tuple[np.ndarray, float]]:
    """Five muscles without hum, in units of their RMS between 20 and 450 Hz."""
    table = np.genfromtxt(folder / "heartbeat" / "parts.csv", delimiter=",", names=True)
    found = [(table[name], 1000.0) for name in ("emg_cyclic", "emg_bursts", "emg_steady")]
    walking = emgxr.open_study(folder / "exports/mat-struct/EMG_processing_tutorial_DATA.mat")
    found.append((walking.signal.values.ravel()[4000:60_000], 2000.0))
    treadmill = emgxr.open_study(folder / "synergies" / "walking_raw.csv")
    found.append((treadmill.signal.values[0, 2], 1000.0))
    for x, rate in found:
        size = float(emgxr.bandpass(emgxr.from_array(x, rate)).signal.std())
        yield (x - x.mean()) / size, rate


def ours(**options: str) -> Chain:
    return lambda x, rate, mains: emgxr.clean(
        emgxr.from_array(x, rate).compute(), mains=mains, **options
    )


def first(x: np.ndarray, rate: float, mains: int | None) -> xr.Dataset:
    return emgxr.clean(emgxr.screen(emgxr.from_array(x, rate).compute()), mains=mains)


def with_envelope(waveform: np.ndarray, rate: float) -> xr.Dataset:
    return emgxr.smooth(emgxr.from_array(waveform, rate).compute())


def bridged(x: np.ndarray) -> np.ndarray:
    """Straight lines across gaps, for peers that take none."""
    present = np.flatnonzero(np.isfinite(x))
    return np.interp(np.arange(x.size), present, x[present])


def mne_chain(x: np.ndarray, rate: float, mains: int | None) -> xr.Dataset:
    from mne.filter import filter_data, notch_filter

    x = bridged(x)
    if mains:
        x = notch_filter(x, rate, np.arange(mains, 451, mains), verbose="error")
    return with_envelope(filter_data(x, rate, 20, 450, verbose="error"), rate)


def neurokit_chain(x: np.ndarray, rate: float, mains: int | None) -> xr.Dataset:
    from neurokit2 import emg_clean

    return with_envelope(emg_clean(bridged(x), round(rate)), rate)


CHAINS: dict[str, Chain] = {
    "emgxr": ours(),
    "EMGFlow's chain": ours(convention="emgflow"),
    "MNE": mne_chain,
    "NeuroKit2": neurokit_chain,
}


def hum(t: np.ndarray, decibels: float = 0, frequency: float = MAINS) -> np.ndarray:
    """With harmonics, and swaying by 10% in amplitude and by 0.03 Hz."""
    phase = 2 * np.pi * frequency * t + 0.45 * np.sin(0.42 * t)
    lines = {1: 1, 2: 0.1, 3: 0.3, 5: 0.15, 7: 0.1}
    x = (1 + 0.1 * np.sin(0.3 * t)) * sum(a * np.sin(k * (phase + 1)) for k, a in lines.items())
    return x / x.std() * 10 ** (decibels / 20)


def during(t: np.ndarray, length: float, every: float) -> np.ndarray:
    return (t + every / 2) % every < length


FAULTS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "No fault": lambda x, t: x,
    "Hum as strong as the EMG": lambda x, t: x + hum(t),
    "Hum ten times as strong, and 0.5 Hz off": lambda x, t: x + hum(t, 20, MAINS + 0.5),
    "Dropouts of 10 ms every 2 s, under hum": lambda x, t: np.where(
        during(t, 0.01, 1.93), np.nan, x + hum(t, 10)
    ),
    "Gaps of 200 ms every 2 s": lambda x, t: np.where(during(t, 0.2, 1.93), np.nan, x),
    "An offset of 1,000 times the EMG, and drift": lambda x, t: x + 1000 + 30 * np.sin(t),
    "An offset, and zeros for the first 200 ms": lambda x, t: (x + 100) * (t >= 0.2),
    "Spikes of 50 times the EMG": lambda x, t: x + 50 * during(t, 0.0009, 3.1),
    "Cut to 2 s, under hum and an offset": lambda x, t: x + hum(t, 10) + 100,
}


def errors(found: xr.Dataset, truth: xr.Dataset, onsets: bool) -> list[float]:
    """In RMS and maximum in %, in median frequency in Hz, and the onsets: lost, false and true."""
    ours, true = (
        emgxr.extract_features(ds, ["rms", "max", "mdf"]).values.ravel() for ds in (found, truth)
    )
    counts = [0, 0, 0]
    if onsets:
        seen, real = (emgxr.find_bursts(ds) for ds in (found, truth))
        near = abs(seen.onset.values[:, None] - real.onset.values) <= NEAR
        false = ~near.any(1) & ~seen.onset_cut.values  # A cut edge does not claim to be an onset.
        counts = [(~near.any(0)).sum(), false.sum(), len(real)]
    return [*(100 * (ours[:2] / true[:2] - 1)), ours[2] - true[2], *counts]


def row(chain: Chain, fault: str, sound: list, truths: list[xr.Dataset]) -> str:
    results = []
    for (x, rate), truth in zip(sound, truths, strict=True):
        faulty = FAULTS[fault](x, np.arange(x.size) / rate)
        cut = fault.startswith("Cut")
        parts = [slice(int(s * rate), int((s + 2) * rate)) for s in (1.3, 4.1)]
        for part in parts if cut else [slice(None)]:
            found = chain(faulty[part], rate, MAINS)
            results.append(errors(found, truth.isel(time=part), not cut))
    table = np.array(results)
    rms, peak, mdf = (column[abs(column).argmax()] for column in table.T[:3])
    lost, false, true = table[:, 3:].sum(0).astype(int)
    counted = f"{lost} of {true} | {false}" if true else " | "
    return f"{rms:+z.1f}% | {peak:+z.1f}% | {mdf:+z.0f} Hz | {counted}".replace("-", "−")


def main() -> None:
    folder = sys.argv[1] if sys.argv[1:] else os.environ.get("EMGXR_RECORDINGS")
    if not folder:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    sound = list(recordings(Path(folder)))
    screened = {'emgxr, `screen="hampel"`': ours(screen="hampel"), "emgxr, `screen` first": first}
    truths = {
        name: [chain(x, rate, None) for x, rate in sound]
        for name, chain in (CHAINS | screened).items()
    }
    print(
        "| Fault | Cleaned by | RMS | Maximum | Median frequency | Onsets moved or lost | False |"
    )
    print("|---" * 7 + "|")
    for fault in FAULTS:
        chains = CHAINS | screened if fault.startswith("Spikes") else CHAINS
        for k, (name, chain) in enumerate(chains.items()):
            title = "" if k else f"**{fault}**"
            print(f"| {title} | {name} | {row(chain, fault, sound, truths[name])} |", flush=True)


if __name__ == "__main__":
    main()
