"""The report's pictures: one channel's trace beside its spectrum."""

import io
import warnings
from collections.abc import Sequence

import xarray as xr
from matplotlib import style
from matplotlib.figure import Figure

from emgxr.chunks.computing import compute
from emgxr.errors import EmgWarning
from emgxr.features.spectrum import psd
from emgxr.viz import figures, labels
from emgxr.viz.spectra import draw_spectra
from emgxr.viz.traces import Request, Row, draw_row

_INCHES, _DPI, _PIXELS = (11, 2.3), 120, 900


def portraits(
    study: xr.Dataset, cleaned: xr.Dataset | None, places: Sequence[labels.Place], segment: float
) -> list[bytes]:
    """A PNG for each place, which is one channel of one recording. It holds none of their names."""
    stages = {"raw": study} | ({} if cleaned is None else {"cleaned": cleaned})
    requests, lazy = [], []
    for place in places:
        ones = {name: labels.without_errors(ds).isel(place) for name, ds in stages.items()}
        waves = {name: one for name, one in ones.items() if "signal" in one}
        raw = waves.get("raw") if cleaned is not None else None
        requests.append(Request(ones.get("cleaned", ones["raw"]), raw, None, _PIXELS))
        lazy.append((requests[-1].lazy, {k: psd(one, segment=segment) for k, one in waves.items()}))
    with warnings.catch_warnings():
        # The picture says so itself, beside a reason that does too.
        warnings.filterwarnings("ignore", ".*no frame of segment=", EmgWarning)
        computed = compute("Drawing the worst recordings", *lazy)
    return [
        _portrait(request.rows(traces)[0], request.ends, spectra)
        for request, (traces, spectra) in zip(requests, computed, strict=True)
    ]


def _portrait(row: Row, ends: tuple[float, float], spectra: dict[str, xr.DataArray]) -> bytes:
    # Neither pyplot nor the user's style has a say, so this works in any thread, without a screen.
    with style.context(["default", {"font.size": 8.5}]):
        figure = Figure(_INCHES, layout="constrained")
        ratios = [5, 3] if spectra else [1]
        left, *right = figure.subplots(1, len(ratios), width_ratios=ratios, squeeze=False)[0]
        legends = (
            draw_row(left, row),
            *(draw_spectra(one, spectra, f"{row.unit}²/Hz") for one in right),
        )
        left.set(xlim=ends, xlabel="Time (s)", ylabel=labels.with_unit("Amplitude", row.unit))
        for axes, legend in zip((left, *right), legends, strict=True):
            place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
            axes.legend(legend.values(), legend, ncols=len(legend), frameon=False, **place)
        picture = io.BytesIO()
        figures.finish(figure).savefig(picture, format="png", dpi=_DPI, metadata={"Software": None})
    return picture.getvalue()
