"""Calls of the functions in steps/."""

import emgxr

CALLS = {
    "clean": lambda ds: emgxr.clean(ds, mains=50, screen="hampel"),
    "extend": lambda ds: emgxr.extend(ds, 2),
    "highpass": lambda ds: emgxr.highpass(ds, 20),
    "lowpass": lambda ds: emgxr.lowpass(ds, 100, causal=True),
    "notch": lambda ds: emgxr.notch(ds, 50, harmonics=2),
    "resample": lambda ds: emgxr.resample(ds, 700),
    "screen": lambda ds: emgxr.screen(ds, "wiener", noise_window=1),
    "smooth": lambda ds: emgxr.smooth(ds, "gauss"),
}
