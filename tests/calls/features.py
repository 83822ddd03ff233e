"""Calls of the functions in features/."""

import emgxr

CALLS = {
    "check_quality": lambda ds: emgxr.check_quality(emgxr.notch(ds, 50), raw=ds),
    "extract_features": lambda ds: emgxr.extract_features(ds, segment=0.25),
    "extract_features windows": lambda ds: emgxr.extract_features(
        ds, ["hudgins", "hjorth", "ar", "mnf"], window=0.2, step=0.15
    ),
    "fatigue": lambda ds: emgxr.fatigue(ds, window=0.25),
    "psd": lambda ds: emgxr.psd(ds, segment=0.25),
    "spectral_outliers": lambda ds: emgxr.spectral_outliers(ds, segment=0.5),
}
