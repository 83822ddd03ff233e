"""From a folder of EMG recordings to a labelled feature cube."""

import lazy_loader as _lazy

from emgxr import accessor as _accessor  # noqa: F401 (It registers `.emg` with xarray.)

__version__ = "0.2.0"

# The public names stand in __init__.pyi. Each loads on first use, so that a program waits only for
# the libraries that it needs.
__getattr__, __dir__, _names = _lazy.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("viz", "motor_units")]
