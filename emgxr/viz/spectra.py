"""Spectra before and after."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from emgxr.chunks.computing import compute
from emgxr.errors import EmgError
from emgxr.features.spectrum import psd
from emgxr.record.operations import operation
from emgxr.timeaxis import Labelled
from emgxr.viz import figures, labels
from emgxr.viz.outlines import DEPTH, decibels, padded_range

_MOST_PANELS = 16
_BEFORE = "#8a8f96"


@operation("Seeing", lazy=False, within="viz")
def plot_spectra(
    before: Labelled,
    after: Labelled | None = None,
    *,
    segment: float = 1.0,
    colors: figures.Colours = None,
    ax: Any = None,
) -> Figure:
    """Draw the spectrum of each channel's `signal`, in decibels, before and after some steps.

    Each is a study, or what `psd` returns. `before` may be the whole study, of which the
    recordings and channels of `after` are taken. Several recordings, or more than 16 channels, are
    drawn as their median, with their range shaded. `segment` is as in `psd`.

    `colors` has one for "before" and one for "after". `ax` is axes of your own, one for each panel.

    >>> import emgxr, emgxr.viz
    >>> study = emgxr.simulate()
    >>> figure = emgxr.viz.plot_spectra(study, emgxr.clean(study, mains=50))
    >>> figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()
    ('Frequency (Hz)', 'Power (dB re 1 mV²/Hz)')
    """
    given = {"spectrum": before} if after is None else {"before": before, "after": after}
    lazy = {name: _spectra_of(obj, segment) for name, obj in given.items()}
    if after is not None:
        lazy["before"] = labels.aligned(lazy["before"], lazy["after"], "before")
        if len(units := {array.attrs.get("units") for array in lazy.values()}) > 1:
            raise EmgError(
                f"The spectra are in {' and '.join(sorted(map(str, units)))}, so they share no "
                "axis. Draw each by itself."
            )
    last = list(lazy.values())[-1]
    count = last.sizes.get("channel", 1)
    mixed = "channel_unit" in last.coords and len(set(last["channel_unit"].values.flat)) > 1
    labels.check_few(count, _MOST_PANELS if mixed else count, "channels", last, ["channel"])
    (spectra,) = compute("Computing the spectra", lazy)

    apart = ["channel"] if 1 < count <= _MOST_PANELS else []
    where = labels.places(dict.fromkeys(apart, count))
    size: tuple[float, float, int] = (
        (3.1, 2.3, 4) if len(where) > 9 else (4.4, 2.8, 3) if apart else (7, 3.4, 1)
    )
    figure, every = figures.panels(len(where), *size, ax)
    names = labels.brief(labels.place_names(last, apart))
    legend: dict[str, Any] = {}
    for axes, place, name in zip(every, where, names, strict=True):
        parts = {key: array.isel(place, missing_dims="ignore") for key, array in spectra.items()}
        legend |= draw_spectra(axes, parts, labels.unit_at(last, last, place), colors)
        figures.name_panel(axes, name, size[0] - 0.5)
    title = labels.selection_title(last)
    if last.size > last.sizes["frequency"] * len(where):
        pooled = [str(d) for d, n in last.sizes.items() if n > 1 and d not in ("frequency", *apart)]
        title = ": ".join(filter(None, [title, f"Median and range over {'s and '.join(pooled)}s"]))
    return figures.finish(figure, title, None if after is None else legend, ax)


def _spectra_of(obj: Labelled, segment: float) -> xr.DataArray:
    if isinstance(obj, xr.DataArray) and "frequency" in obj.dims:
        return obj
    return psd(obj, segment=segment)  # type: ignore[arg-type]


def draw_spectra(
    axes: Axes, spectra: dict[str, xr.DataArray], unit: str, colors: figures.Colours = None
) -> dict[str, Any]:
    """Draw computed spectra, the last on top. Gives the legend."""
    legend, drawn = {}, []
    usual = [_BEFORE] * (len(spectra) - 1) + [labels.BLUE]
    colours = figures.colours_of(list(spectra), colors, usual)
    for (name, array), colour in zip(spectra.items(), colours, strict=True):
        array = array.isel(frequency=array["frequency"].values > 0).transpose(..., "frequency")
        f = array["frequency"].values
        levels = decibels(array.values.reshape(-1, f.size))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # A channel may have no spectrum.
            low, high = np.nanmin(levels, 0), np.nanmax(levels, 0)
            middle = np.nanmedian(levels, 0)
        if len(levels) > 1:
            axes.fill_between(f, low, high, color=colour, alpha=0.22, linewidth=0)
        (legend[name],) = axes.plot(f, middle, color=colour, linewidth=0.9, label=name)
        drawn += [middle, high]
    if not np.isfinite(np.concatenate(drawn)).any():
        axes.text(0.5, 0.5, "no spectrum", transform=axes.transAxes, ha="center", va="center")
    reference = "the peak" if unit == "1" else f"1 {unit}"
    axes.set(xlabel="Frequency (Hz)", ylabel=f"Power (dB re {reference})")
    axes.set_ylim(padded_range(*drawn, depth=DEPTH))
    axes.set_xlim(0, max(float(array["frequency"].max()) for array in spectra.values()))
    figures.tidy(axes)
    return legend
