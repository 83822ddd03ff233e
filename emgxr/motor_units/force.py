"""The force that was recorded beside a grid."""

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError, check_choice, listing
from emgxr.timeaxis import first_time, sampling_rate

_SMOOTHING = 0.5  # Seconds.
_STEADY = 0.9


def force_name(ds: xr.Dataset, given: str | None) -> str | None:
    """The aux variable that holds the force, if there is one."""
    names = [name for name in schema.aux_names(ds) if not schema.holds_codes(ds[name])]
    if given is not None:
        if not names:
            raise EmgError(
                f"force={given!r} names an aux variable, and there are none. Open the study with "
                "aux= before decomposing it."
            )
        return check_choice("force", given, names)
    likely = [name for name in names if re.search("force|torque", name, re.IGNORECASE)] or names
    if len(likely) > 1:
        raise EmgError(
            f"Any of {listing(likely)} could be the force. Name it, as in force={likely[0]!r}."
        )
    return likely[0] if likely else None


class Force(NamedTuple):
    values: np.ndarray
    start: float
    rate: float

    @classmethod
    def of(cls, one: xr.Dataset, name: str) -> "Force":
        """Of one recording, without its padding."""
        length = int(schema.lengths(one).values.max())
        return cls(one.variables[name][:length].values, first_time(one), sampling_rate(one))

    def at(self, seconds: np.ndarray) -> np.ndarray:
        """The nearest samples, and NaN outside the recording."""
        samples = np.rint((seconds - self.start) * self.rate).astype(int)
        inside = (samples >= 0) & (samples < self.values.size)
        return np.append(self.values, np.nan)[np.where(inside, samples, -1)]

    def plateau(self) -> list[float]:
        """The longest stretch within a tenth of the highest level, whichever sign that has."""
        from scipy.ndimage import uniform_filter1d

        known = np.flatnonzero(np.isfinite(self.values))
        if not known.size:
            return [np.nan, np.nan]
        filled = np.interp(np.arange(known[0], known[-1] + 1), known, self.values[known])
        smooth = uniform_filter1d(filled, max(round(_SMOOTHING * self.rate), 1))
        smooth *= np.sign(smooth[abs(smooth).argmax()])
        # The level is the middle of the highest part, so that an overshoot does not set it.
        level = np.median(smooth[smooth >= 0.8 * smooth.max()])
        high = smooth >= _STEADY * level
        runs = np.flatnonzero(np.diff(high, prepend=False, append=False)).reshape(-1, 2)
        return (self.start + (known[0] + runs[np.diff(runs).argmax()]) / self.rate).tolist()
