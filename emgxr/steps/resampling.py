"""Changing the sampling rate."""

import xarray as xr

from emgxr.record.operations import Step, operation
from emgxr.record.wording import number
from emgxr.study.resampling import at_rate


def _resample_words(step: Step) -> str:
    return (
        f"The recordings were resampled to {number(step['rate'])} Hz with an anti-aliasing "
        "windowed-sinc filter."
    )


@operation("Steps", sentence=_resample_words, cleans=True)
def resample(ds: xr.Dataset, rate: float) -> xr.Dataset:
    """Bring a study to another sampling rate, such as that of a second device.

    Any two rates work, without aliasing, drift or delay. The result is flat to 0.01% up to 0.9 of
    the lower rate's Nyquist frequency, and whatever lies above that frequency is 80 dB down.

    The new samples lie at whole multiples of ``1 / rate`` seconds. A new sample is NaN, or not
    `valid`, if an old one that it stands for was. `aux` variables come along. Codes take their
    nearest value, which can lose a very short pulse, so find events first.

    >>> import numpy as np, emgxr
    >>> study = emgxr.from_array(np.zeros(4000), 2000)
    >>> emgxr.resample(study, 1000).sizes["time"]
    2000
    """
    return at_rate(ds, rate)
