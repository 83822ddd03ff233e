"""Calls on heartbeats. The common study has none, so they are given."""

import emgxr

CALLS = {"remove_ecg": lambda ds: emgxr.remove_ecg(ds, beats=[0.5, 1.3, 2.1, 2.9, 3.3])}
