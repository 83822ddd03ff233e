"""Coherence against its limit, and spectrograms."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from emgxr.chunks.computing import compute
from emgxr.errors import EmgError, check_band
from emgxr.record.operations import operation
from emgxr.viz import figures, labels

_MOST_PANELS, _MOST_COLUMNS = 12, 2000
_DEPTH = 50  # The decibels that a spectrogram's colours span.


@operation("Seeing", takes=("result",), lazy=False, within="viz")
def plot_coherence(
    result: xr.Dataset,
    *,
    band: Sequence[float] | None = None,
    color: Any = labels.BLUE,
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Draw what `coherence` returns, with a panel for each pair and the limit as a dashed line.

    `band` gives the frequencies to show, such as ``(0, 100)``. Several recordings are drawn as
    their mean, with their range shaded. The limit is then their mean limit, which holds for one
    recording and not for the mean. `ax` gives axes of your own, one for each pair.

    >>> import emgxr, emgxr.viz
    >>> found = emgxr.coherence(emgxr.simulate(), [("EMG1", "EMG2")])
    >>> emgxr.viz.plot_coherence(found, band=(0, 100)).axes[0].get_ylabel()
    'Coherence'
    """
    wanted = ("coherence", "limit")
    if not isinstance(result, xr.Dataset) or not set(wanted) <= set(result.data_vars):
        raise EmgError('This has no "coherence" and "limit". Give what coherence returns.')
    result = _within(labels.without_errors(result[list(wanted)]), band)
    apart = ["pair"] if "pair" in result.dims else []
    labels.check_few(result.sizes.get("pair", 1), _MOST_PANELS, "pairs", result, apart)
    (result,) = compute("Computing the coherence", result)
    where = labels.places({dim: result.sizes[dim] for dim in apart})
    figure, every = figures.panels(len(where), 4.6, 2.8, 3, ax)
    f, legend = result["frequency"].values, {}
    for axes, place in zip(every, where, strict=True):
        one = result.isel(place).transpose(..., "frequency")
        values, limits = (one[name].values.reshape(-1, f.size) for name in wanted)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            low, high = np.nanmin(values, 0), np.nanmax(values, 0)
            mean, limit = np.nanmean(values, 0), np.nanmean(limits, 0)
        if len(values) > 1:
            axes.fill_between(f, low, high, color=color, alpha=0.2, linewidth=0)
        else:
            axes.fill_between(f, limit, mean, mean > limit, True, color=color, alpha=0.3, lw=0)
        name = one["limit"].attrs.get("long_name", "limit") + " of one recording" * (
            len(values) > 1
        )
        (legend["coherence"],) = axes.plot(f, mean, color=color, linewidth=1, label="coherence")
        (legend[name],) = axes.plot(f, limit, "--", color=labels.BLACK, linewidth=0.9, label=name)
        axes.set(xlabel="Frequency (Hz)", ylabel="Coherence", xlim=(f[0], f[-1]))
        axes.set_ylim(0, min(1.1 * np.nanmax([0.01, *high, *limit]), 1.02))
        figures.name_panel(axes, str(one["pair"].item()) if "pair" in one.coords else "", 4.2)
        figures.tidy(axes)
    pooled = [str(d) for d, n in result.sizes.items() if n > 1 and d not in ("frequency", "pair")]
    summary = f"Mean and range over {'s and '.join(pooled)}s" if pooled else ""
    shared = labels.selection_title(result.drop_vars("pair", errors="ignore"))
    title = ": ".join(filter(None, [shared, summary]))
    return figures.finish(figure, title, legend, ax=ax)


@operation("Seeing", takes=("result",), lazy=False, within="viz")
def plot_spectrogram(
    spectra: xr.DataArray,
    *,
    band: Sequence[float] | None = None,
    cmap: Any = "viridis",
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Draw what `psd` returns for windows: power in decibels, over time and frequency.

    Each recording and channel gets a panel, up to 12, and all share their colours. So select
    first, or average the epochs. `band` gives the frequencies to show, and `ax` axes of your own.

    >>> import emgxr, emgxr.viz
    >>> spectra = emgxr.psd(emgxr.simulate(participants=1), window=0.25, step=0.05)
    >>> emgxr.viz.plot_spectrogram(spectra).axes[0].get_ylabel()
    'Frequency (Hz)'
    """
    if not isinstance(spectra, xr.DataArray) or not {"window", "frequency"} <= set(spectra.dims):
        raise EmgError("This is no spectrogram. Give what psd returns with window=, such as 0.25.")
    spectra = _within(labels.without_errors(spectra), band)
    spectra = spectra.drop_vars([n for n, c in spectra.coords.items() if c.chunks is not None])
    apart = [dim for dim in spectra.dims if dim not in ("window", "frequency")]
    where = labels.places({dim: spectra.sizes[dim] for dim in apart})
    labels.check_few(len(where) * bool(spectra.size), _MOST_PANELS, "panels", spectra, apart)
    if (factor := -(-spectra.sizes["window"] // _MOST_COLUMNS)) > 1:
        timed = [n for n, c in spectra.coords.items() if "window" in c.dims and n != "window"]
        coarse: Any = spectra.drop_vars(timed).coarsen(window=factor, boundary="trim")
        spectra = coarse.mean(keep_attrs=True)
    (spectra,) = compute("Computing the spectra", spectra)
    levels = 10 * np.log10(spectra.where(spectra > 0))
    top = float(np.nanpercentile(levels, 99.9)) if levels.notnull().any() else 0.0

    figure, every = figures.panels(
        len(where), 7 if len(where) < 5 else 5, 2.2, 1 + (len(where) > 4), ax
    )
    style = {"cmap": cmap, "vmin": top - _DEPTH, "vmax": top, "rasterized": True}
    names = labels.brief(labels.place_names(spectra, apart))
    for axes, place, name in zip(every, where, names, strict=True):
        cells = levels.isel(place).transpose("frequency", "window").values
        mesh = axes.pcolormesh(
            spectra["window"].values, spectra["frequency"].values, cells, **style
        )
        axes.set(xlabel="Time (s)", ylabel="Frequency (Hz)")
        figures.name_panel(axes, name, 4.2)
    unit = spectra.attrs.get("units", "1")
    bar = figure.colorbar(mesh, ax=every, aspect=20 + 5 * len(every), pad=0.02)
    bar.set_label(f"Power (dB re {'the peak' if unit == '1' else f'1 {unit}'})", parse_math=False)
    return figures.finish(figure, labels.selection_title(spectra), ax=ax)


def _within(obj: Any, band: Sequence[float] | None) -> Any:
    """The frequencies above 0 Hz and within the band."""
    low, high = (0, np.inf) if band is None else check_band("band", band)
    f = np.atleast_1d(obj["frequency"].values)
    if (shown := np.flatnonzero((f > 0) & (f >= low) & (f <= high))).size < 2:
        raise EmgError(
            f"band={band!r} leaves fewer than two frequencies to draw. Give a wider one, within "
            f"the {f.max(initial=0):g} Hz of this result."
        )
    return obj.isel(frequency=slice(shown[0], shown[-1] + 1))
