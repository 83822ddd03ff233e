"""Each hand-written loop of the main path beside the library call that it replaces.

    python benchmarks/loops.py

Times are nanoseconds a sample on one core, for 8 channels × 60 s at 2 kHz.
"""

import io

import numpy as np
import polars as pl
from harness import hardware, race
from scipy import fft, ndimage, signal, stats

from emgxr.kernels import decimals, filter_design, iir, moving_average, screening, sums, welch


def main() -> None:
    x = np.random.default_rng(0).normal(0, 0.05, (8, 120_000))
    band, frames = filter_design.butterworth("bandpass", (20, 450), 5, 2000), x.reshape(-1, 2000)
    text = pl.DataFrame(x.T).write_csv(include_header=False, float_precision=6).encode()
    codes, zeros = np.frombuffer(text, np.uint8), np.zeros(8, np.int64)
    starts, hann = np.arange(0, x.size, 2000), signal.get_window("hann", 2000)
    rows = sums.Stretches(np.arange(8) * 120_000, np.full(8, 120_000), zeros, np.full(8, 120_000))
    pairs = {
        "Parsing (Polars, on all cores)": (
            lambda: decimals.parse_decimals(codes, ord(","), np.arange(8), np.empty(x.shape)),
            lambda: pl.read_csv(io.BytesIO(text), has_header=False),
        ),
        "Band-pass (sosfiltfilt)": (
            lambda: iir.apply_filter(x, band, 60, False),
            lambda: signal.sosfiltfilt(band.sos, x),
        ),
        "Moving RMS (uniform_filter1d)": (
            lambda: moving_average.moving_mean(x, 50, 50, 60, rms=True),
            lambda: np.sqrt(ndimage.uniform_filter1d(x * x, 101)),
        ),
        "Hampel (median_filter, without the MAD)": (
            lambda: screening.hampel(x, 100, 10, 60),
            lambda: [ndimage.median_filter(row, 201) for row in x],
        ),
        "Moments (scipy.stats.describe)": (
            lambda: sums.time_sums(x.ravel(), rows, {"range", "moments"}),
            lambda: stats.describe(x, axis=1),
        ),
        "Power of Hann frames (rfft)": (
            lambda: welch.frame_power(x.ravel(), starts, 0 * starts, 1, 2000, 2000),
            lambda: (abs(fft.rfft((frames - frames.mean(-1, keepdims=True)) * hann)) ** 2).sum(0),
        ),
    }
    print(hardware(), f"\n{'':<42}{'emgxr':>8}{'library':>9}")
    for name, (ours, theirs) in pairs.items():
        times = race({"ours": ours, "theirs": theirs}, 7).values()
        print(f"{name:<42}", *(f"{1e9 * time / x.size:>8.1f}" for time in times))


if __name__ == "__main__":
    main()
