"""Checking the options of the features that come on request, and resolving their defaults."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from emgxr.errors import (
    EmgError,
    check_band,
    check_choice,
    check_count,
    check_positive,
    listing,
    require,
)
from emgxr.features.definitions import WHOLE_WINDOWS
from emgxr.features.gestures import HIGHEST_AR_ORDER, NAMED, SETS, band_of, family_of
from emgxr.features.requests import Request
from emgxr.features.sliding import Windows
from emgxr.features.spectrum import Frames
from emgxr.kernels.waveform import Settings

# Six equal bands across the usual 20 to 450 Hz.
_EDGES = (20.0, 92.0, 163.0, 235.0, 305.0, 378.0, 450.0)
# An entropy compares every pair of samples, which for more than this takes seconds a window.
_MOST_COMPARED = 2**15
_DEEPEST = 4


def checked_settings(
    given: Settings, names: Sequence[str], windows: Windows | None, rate: float
) -> Settings:
    """The settings as they are recorded, for features of these names."""
    families = {family_of(name) for name in names if name not in SETS}
    _check_window([n for n in names if n not in SETS], windows)
    settings = Settings(
        check_positive("zc_threshold", given.zc_threshold, or_zero=True),
        check_positive("ssc_threshold", given.ssc_threshold, or_zero=True),
        check_count("ar_order", given.ar_order, most=HIGHEST_AR_ORDER),
        check_count("mavslp_parts", given.mavslp_parts, least=2, most=100),
        check_count("entropy_order", given.entropy_order, most=10),
        check_positive("entropy_tolerance", given.entropy_tolerance),
    )
    if "band_power" in names:
        settings = settings._replace(bands=_bands(given.bands, rate))
    elif given.bands is not None:
        raise EmgError(
            'bands= has no effect without the feature "band_power". Ask for that, or give band= '
            "to limit the other spectral features."
        )
    if "wavelet_energy" in families and windows:
        levels = _wavelet_levels(given, windows)
        settings = settings._replace(wavelet=given.wavelet, wavelet_levels=levels)
    return settings


def _check_window(names: Sequence[str], windows: Windows | None) -> None:
    whole = [name for name in names if NAMED[family_of(name)].needs in WHOLE_WINDOWS]
    if whole and windows is None:
        raise EmgError(
            f"{listing(whole)} must have all samples at once, and so a window. Give one such as "
            "window=0.2, or the length of your epochs to measure each whole."
        )
    entropies = [name for name in whole if name in ("sampen", "fuzzyen")]
    if entropies and windows and windows.size > _MOST_COMPARED:
        raise EmgError(
            f"window={windows.window:g} s holds {windows.size:,} samples, and the cost of "
            f"{listing(entropies)} grows with the square of that. Give at most "
            f"{math.floor(_MOST_COMPARED / windows.rate)} s, and average the windows."
        )


def _bands(bands: Any, rate: float) -> list[list[float]]:
    if bands is None:
        bands = [band for band in itertools.pairwise(_EDGES) if band[1] <= rate / 2]
        if not bands:
            raise EmgError(
                f"None of the usual bands lies below half the sampling rate ({rate / 2:g} Hz). "
                f"Give your own, such as bands=[({rate / 10:g}, {rate / 4:g})]."
            )
    listed = isinstance(bands, Sequence) and not isinstance(bands, str)
    if not (listed or hasattr(bands, "shape")) or not len(bands):
        raise EmgError(f"bands={bands!r} is no list of bands. Give one such as [(20, 60)].")
    one = not hasattr(bands[0], "__len__")
    return [list(check_band("bands", band)) for band in ([bands] if one else bands)]


def check_bands(requests: Sequence[Request], frames: Frames) -> None:
    for name in (name for name, _ in requests if family_of(name) == "band_power"):
        (low, high), f = band_of(name), frames.frequencies()[1:]
        if high > frames.rate / 2 or not ((f >= low) & (f < high)).any():
            raise EmgError(
                f"The band from {low:g} to {high:g} Hz does not fit the spectrum, which runs from "
                f"{f[0]:g} to {frames.rate / 2:g} Hz in steps of {f[0]:g}. Give bands= within it, "
                "each with its lower edge first."
            )


def _wavelet_levels(given: Settings, windows: Windows) -> int:
    pywt = require("pywt", "analysis", 'The feature "wavelet_energy"')
    check_choice("wavelet", given.wavelet, pywt.wavelist(kind="discrete"))
    most = windows.size.bit_length() - 1
    if given.wavelet_levels is None:
        return min(_DEEPEST, most)
    return check_count("wavelet_levels", given.wavelet_levels, most=most)
