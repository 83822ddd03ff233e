"""EMGFlow's spectrum, whose frames are half a recording long, and its search for outliers."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from emgxr.compat.emgflow import steps
from emgxr.compat.emgflow.stage_folders import Folder, Selection, check_format, each_table
from emgxr.compat.emgflow.tables import Table, column_list, table_of
from emgxr.errors import EmgError, check_flag, check_positive
from emgxr.kernels import welch
from emgxr.kernels.spectral_lines import fit_outlier
from emgxr.kernels.spectral_shape import Spectrum

Hop = Callable[[int], int]  # From the length of a frame to the step between frames.

_FEWEST_ROWS = 8  # With fewer, no bin lies between the lowest frequency and half the rate.
_SHORTEST_FRAME = 0.05  # Seconds: one cycle of 20 Hz, where the band of EMG begins.


class NoSpectrumError(EmgError):
    """A column with too few samples in a row to make one frame."""


def _half_down(length: int) -> int:
    return length // 2


def density(
    table: Table,
    name: Any,
    x: np.ndarray,
    rate: float,
    max_segment: float = 2.5,
    hop: Hop = _half_down,
) -> tuple[Spectrum, slice]:
    """The density of `x`, which is a column of `table`, and the bins of it that count."""
    if x.size < _FEWEST_ROWS:
        raise NoSpectrumError(f'column "{name}" has too few rows for a spectrum.')
    x = steps.filled(table, x, "pchip", steps.count("max_segment", max_segment, rate, or_zero=True))
    # These operations, in this order, decide by their rounding how long a frame is.
    lowest = 2 * rate / (x.size / 2)
    usual = length = min(int(2 / lowest * rate), int(x.size / 2))
    while (power := _average(x[0], length, hop(length), 2 * usual, rate)) is None:
        length //= 2
        if length < max(_SHORTEST_FRAME * rate, _FEWEST_ROWS):
            raise NoSpectrumError(
                f'column "{name}" has too many NaN values to make a valid window.'
            )
    if length < usual:
        table.notes.append(
            f'column "{name}" has a gap in every frame of a spectrum, so shorter frames were used. '
            "That spectrum is smoother than those of whole recordings."
        )
    f = np.fft.rfftfreq(2 * usual, 1 / rate)
    # Rounding also decides whether the bins at both ends are in, and EMGFlow's numbers follow it.
    bins = slice(np.searchsorted(f, lowest), np.searchsorted(f, rate / 2, "right"))
    return Spectrum(f, power), bins


def _average(x: np.ndarray, length: int, hop: int, nfft: int, rate: float) -> np.ndarray | None:
    starts = np.arange(0, x.size - length + 1, hop)
    starts = starts[np.isfinite(x[np.minimum(starts + length, x.size - 1)])]
    power, frames = welch.frame_power(
        x, starts, np.zeros_like(starts), 1, length, nfft, demean=False
    )
    return welch.density(power, frames, nfft, rate)[0] if frames[0] else None


def normalized(power: np.ndarray) -> np.ndarray:
    return welch.over_peak(power) if power.any() else power


def spectrum(table: Table, name: Any, x: np.ndarray, rate: float) -> Spectrum:
    """What `emg_to_psd` gives by default."""
    whole, bins = density(table, name, x, rate)
    return Spectrum(whole.f[bins], normalized(whole.p[bins]))


def emg_to_psd(
    Signal: pd.DataFrame,
    column_name: str,
    sampling_rate: float = 1000.0,
    max_segment: float = 2.5,
    normalize: bool = True,
    nan_mask: Any = None,
) -> pd.DataFrame:
    """Welch's spectrum of a column, as the columns "Frequency", in hertz, and "Power".

    Samples where `nan_mask` is False count as missing, gaps of up to `max_segment` ms are filled,
    and frames with a longer one are dropped. If that is all of them, shorter frames are used, with
    a warning. `normalize` divides by the peak.

    >>> tone = pd.DataFrame({"EMG": np.sin(2 * np.pi * 50 * np.arange(1000) / 1000)})
    >>> float(emg_to_psd(tone, "EMG", 1000).set_index("Frequency").Power.idxmax())
    50.0
    """
    rate, normalize = steps.check_rate(sampling_rate), check_flag("normalize", normalize)
    with table_of(Signal) as table:
        x = table.numbers(column_name)
        table.check_rate(rate)
        if nan_mask is not None:
            if np.shape(nan_mask) != (table.rows,):
                raise EmgError(
                    f"nan_mask has the shape {np.shape(nan_mask)}, but Signal has {table.rows} "
                    "rows. Give one True or False a row."
                )
            table.columns[f"mask_{column_name}"] = pd.Series(nan_mask)
            x = np.where(table.mask(column_name), x, np.nan)
        whole, bins = density(table, column_name, x, rate, max_segment)
    power = normalized(whole.p[bins]) if normalize else whole.p[bins]
    return pd.DataFrame({"Frequency": whole.f[bins], "Power": power})


def detect_spectral_outliers(
    in_path: Folder,
    column_names: Sequence[str] | None = None,
    sampling_rate: float = 1000.0,
    window_ms: float = 50.0,
    threshold: float = 5.0,
    metric: Callable[..., Any] = np.median,
    low: float | None = None,
    high: float | None = None,
    expression: str | None = None,
    file_ext: str = "csv",
) -> dict[str, str]:
    """Relative path → full path of the files whose spectrum has a line, from `low` to `high` Hz.

    ``a / (b·f + c)`` is fitted to a spectrum's peaks, which lie more bins apart than `window_ms`
    has samples. A line exceeds the fit by over `threshold` × `metric` of the absolute residuals.
    """
    rate, columns = steps.check_rate(sampling_rate), column_list(column_names)
    window = steps.count("window_ms", window_ms, rate)
    threshold = check_positive("threshold", threshold)
    low, high = _band(low, high, rate)
    _check_metric(metric)
    check_format(file_ext)

    def has_line(table: Table, name: Any) -> bool:
        x = table.numbers(name)
        try:
            s = spectrum(table, name, x, rate)
            inside = (s.f >= low) & (s.f <= high)
            return fit_outlier(s.f[inside], s.p[inside], window, threshold, metric).flag
        except NoSpectrumError as error:
            raise EmgError(
                f"{table.place}: {error} Leave it out with column_names=[...]."
            ) from None
        except ArithmeticError as error:
            raise EmgError(
                f'{table.place}, column "{name}": there are not enough maxima to fit ({error}). '
                f"Give a window_ms below {window_ms:g}, or a wider band."
            ) from None

    def work(table: Table) -> bool:
        table.check_rate(rate)
        steps.note_long_window(table, window)
        return sum(has_line(table, name) for name in table.signals(columns)) > 0

    selection = Selection(file_ext, expression)
    if not (files := selection.matching(in_path)):
        selection.warn_of_none(in_path)
    flags = each_table(files, work, "Searching spectra")
    return {name: path for name, path in files.items() if flags[name]}


def _band(low: Any, high: Any, rate: float) -> tuple[float, float]:
    low = 0 if low is None else check_positive("low", low, or_zero=True)
    high = rate / 2 if high is None else check_positive("high", high)
    if not low < high <= rate / 2:
        raise EmgError(
            f"low={low:g} and high={high:g} are not a band. Give edges from 0 to half the "
            f"sampling rate ({rate / 2:g} Hz), with low below high."
        )
    return low, high


def _check_metric(metric: Any) -> None:
    try:
        works = isinstance(metric(np.arange(1.0, 6.0)), Real)
    except Exception:  # It is the user's function, and may raise anything.
        works = False
    if not works:
        raise EmgError(
            f"metric={metric!r} does not turn an array into one number. Give one such as np.mean."
        )
