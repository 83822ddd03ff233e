"""What the viewer looks at: the stages of one channel of one recording."""

import functools
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import xarray as xr

from emgxr import schema
from emgxr.chunks.pixels import cut_around
from emgxr.errors import EmgError
from emgxr.steps.envelope import rectify, smooth
from emgxr.steps.filters import bandpass, notch
from emgxr.steps.mains import detect_mains
from emgxr.steps.repair import fill_gaps, screen
from emgxr.storage.save_load import save
from emgxr.timeaxis import samples, sampling_rate
from emgxr.viz import labels
from emgxr.viz.outlines import row_sizes, without_padding

STAGES = ("raw", "notch", "band-pass", "rectified", "screened", "filled", "smoothed")
# A channel of at most this many samples is kept in memory, and is shown whole at first.
SHORT = 2**20
_NEAR_SECONDS = 4  # Enough for the margins of the usual filters.

Choice = Mapping[str, int]  # A position along each of a source's axes.


@dataclass(frozen=True)
class Settings:
    """The chain of `clean`, with the options that people choose by looking. None leaves out."""

    notch: float | None = None
    q: float = 5
    harmonics: int = 1
    low: float = 20
    high: float = 450
    order: int = 5
    screen: str | None = None
    fill: str | None = "pchip"
    smooth: str | None = "rms"
    window: float = 0.05

    def stages(self, ds: xr.Dataset) -> dict[str, xr.Dataset]:
        """The study after each step, lazily."""
        done = {"raw": ds}
        if self.notch is not None:
            ds = done["notch"] = notch(ds, self.notch, q=self.q, harmonics=self.harmonics)
        ds = done["band-pass"] = bandpass(ds, self.low, self.high, order=self.order)
        ds = done["rectified"] = rectify(ds)
        if self.screen:
            ds = done["screened"] = screen(ds, self.screen)
        if self.fill:
            ds = done["filled"] = fill_gaps(ds, self.fill)
        if self.smooth:
            done["smoothed"] = smooth(ds, self.smooth, window=self.window)
        return done


class Source(Protocol):
    """The recordings that a viewer offers."""

    axes: dict[str, list[str]]  # The labels to choose from.
    names: tuple[str, ...]  # Of the stages, in order.
    settings: Settings | None  # None if the stages are fixed.

    def recording(self, choice: Choice) -> xr.Dataset:
        """The first stage, along time alone and without padding."""

    def stages(
        self, choice: Choice, settings: Settings | None, stretch: range
    ) -> dict[str, xr.Dataset]:
        """The stages that exist, each along the whole recording. Only `stretch` will be read."""

    def recipe(self, choice: Choice, settings: Settings) -> bytes:
        """The TOML that takes the study through the settings."""


class StudySource:
    """A study. One that has an envelope is shown as it is, and any other is cleaned on the fly."""

    def __init__(self, ds: xr.Dataset) -> None:
        sizes = row_sizes(ds[schema.target(ds)], "time")
        if not all(sizes.values()):
            raise EmgError("This selection holds no recordings. Check how it was made.")
        sampling_rate(ds)
        self.ds, self._errors = labels.without_errors(ds), ds.variables.get("error")
        self.axes = {str(dim): labels.labels_along(ds, dim) for dim in sizes}
        if "envelope" in ds:
            self.names, self.settings = tuple(n for n in schema.WAVEFORMS if n in ds), None
        else:
            self.names, self.settings = STAGES, _first_settings(ds)
        self._open = functools.lru_cache(4)(self._read)

    def recording(self, choice: Choice) -> xr.Dataset:
        return self._open(tuple(choice.items()))

    def _read(self, choice: tuple[tuple[str, int], ...]) -> xr.Dataset:
        one = self.ds.isel(dict(choice))
        if not schema.lengths(one).values.any():
            raise EmgError(
                self._error(dict(choice)) or "There is no such recording. Choose another."
            )
        one = without_padding(one)
        if one.sizes["time"] <= SHORT:
            one = one.compute()
            if one[schema.target(one)].isnull().any() and (error := self._error(dict(choice))):
                raise EmgError(error)
        return one

    def _error(self, choice: Choice) -> str:
        """Why a recording was skipped, or ""."""
        if self._errors is None:
            return ""
        return str(self._errors.isel(choice, missing_dims="ignore").values)

    def stages(
        self, choice: Choice, settings: Settings | None, stretch: range
    ) -> dict[str, xr.Dataset]:
        one = self.recording(choice)
        if settings is None:
            return {name: one.drop_vars(set(self.names) - {name}) for name in self.names}
        if one.sizes["time"] <= SHORT:
            return settings.stages(one.chunk(time=-1))
        return settings.stages(cut_around(one, stretch, samples(_NEAR_SECONDS, sampling_rate(one))))

    def recipe(self, choice: Choice, settings: Settings) -> bytes:
        *_, last = settings.stages(self.ds.isel(choice).chunk()).values()
        with tempfile.TemporaryDirectory() as folder:
            save(last, Path(folder, "recipe.toml"))
            return Path(folder, "recipe.toml").read_bytes()


def _first_settings(ds: xr.Dataset) -> Settings:
    """Those of `clean`, as far as the sampling rate allows."""
    rate = sampling_rate(ds)
    high = min(Settings.high, float(f"{0.475 * rate:.3g}"))
    settings = Settings(low=min(Settings.low, float(f"{high / 4:.2g}")), high=high)
    if rate < 120 or ds.sizes["time"] < rate / 2:
        return settings
    try:
        mains = ds.attrs.get("mains") or detect_mains(ds)
    except EmgError:  # The page says so when that recording is chosen.
        mains = None
    return replace(settings, notch=float(mains) if mains else None)
