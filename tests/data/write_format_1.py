"""How `format-1/results` was written. Run it with emgxr 0.1.0 (commit 46f0b3c) only."""

from pathlib import Path

import emgxr

FOLDER = Path(__file__).parent / "format-1" / "results"
EVENTS = {"onset": [0.4, 0.9, 1.3], "label": ["angry", "happy", "angry"]}

if __name__ == "__main__":
    assert emgxr.__version__ == "0.1.0"
    FOLDER.mkdir()
    emgxr.save(emgxr.simulate(participants=2, duration=2, sampling_rate=1000), FOLDER / "raw.nc")
    raw = emgxr.load(FOLDER / "raw.nc")
    cleaned = emgxr.clean(raw, mains=50)
    linear = emgxr.lowpass(emgxr.rectify(emgxr.highpass(raw, 20, causal=True)), 6)
    results = {
        "epochs": emgxr.baseline(emgxr.epoch(cleaned, EVENTS, -0.1, 0.2), -0.1, 0),
        "cycles": emgxr.time_normalize(emgxr.normalize(linear, linear), EVENTS, points=21),
        "windows": emgxr.extract_features(cleaned, ["rms", "wl", "mfl", "mnf"], window=0.5),
        "spectra": emgxr.psd(emgxr.notch(raw, [50, 100]), segment=0.1),
    }
    for name, result in results.items():
        for suffix in ("zarr", "nc", "toml"):
            emgxr.save(result, FOLDER / f"{name}.{suffix}")
    emgxr.save(results["windows"], FOLDER / "windows.parquet")
