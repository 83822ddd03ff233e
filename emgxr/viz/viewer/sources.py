"""What the viewer looks at: the stages of one recording at a time."""

import functools
import inspect
import json
import math
import threading
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from emgxr import schema
from emgxr.chunks.pixels import cut_around
from emgxr.errors import EmgError
from emgxr.events.argument import resolve
from emgxr.features.quality import check_quality
from emgxr.record import recipes
from emgxr.record.operations import Step
from emgxr.steps.cleaning import clean
from emgxr.storage.contents import FORMAT
from emgxr.timeaxis import samples, sampling_rate
from emgxr.viz import labels
from emgxr.viz.outlines import row_sizes, without_padding
from emgxr.viz.report_findings import FLAGGED
from emgxr.viz.viewer import bad_marks

# What each step of `clean` leaves.
_STAGE_OF = {
    "remove_hum": "without hum",
    "notch": "without hum",
    "remove_ecg": "without heart",
    "bandpass": "band-pass",
    "rectify": "rectified",
    "screen": "screened",
    "smooth": "smoothed",
    "fill_gaps": "filled",
}
STAGES = ("raw", *dict.fromkeys(_STAGE_OF.values()))
# A recording of at most this many values is kept in memory, and is shown whole at first.
SHORT = 2**22
_NEAR_SECONDS = 4
_USUAL = {name: option.default for name, option in inspect.signature(clean).parameters.items()}

Choice = Mapping[str, int]  # A position along each of a source's axes.


@dataclass(frozen=True)
class Settings:
    """The options of `clean`. None leaves a step out."""

    mains: float | str | None = _USUAL["mains"]
    band: tuple[float, float] | None = _USUAL["band"]
    ecg: bool | str | None = _USUAL["ecg"]
    screen: str | None = _USUAL["screen"]
    smooth: str | None = _USUAL["smooth"]
    window: float = _USUAL["window"]
    fill: str | None = _USUAL["fill"]
    convention: str = _USUAL["convention"]

    @classmethod
    def of(cls, step: Step) -> "Settings | None":
        """None for a step with options that the page has no controls for."""
        options: Any = {k: None if v is False else v for k, v in step.items() if k != "name"}
        if options.keys() - {field.name for field in fields(cls)} or np.ndim(options.get("mains")):
            return None
        return cls(**options | ({"band": tuple(band)} if (band := options.get("band")) else {}))

    def as_step(self) -> Step:
        options = {name: False if value is None else value for name, value in asdict(self).items()}
        return {"name": "clean", **options}

    def stages(self, ds: xr.Dataset) -> dict[str, xr.Dataset]:
        """The study after each step that `clean` records, lazily."""
        done = {}
        for step in schema.steps_of(clean(ds, **asdict(self)))[len(schema.steps_of(ds)) :]:
            ds = done[_STAGE_OF[step["name"]]] = recipes.replay(ds, [step], None)
        return done


class Source:
    """The recordings that a viewer offers. By itself it has no events, marks or settings."""

    axes: dict[str, list[str]]  # The labels of the recordings to choose from.
    channels: list[str]
    names: tuple[str, ...]  # Of the stages, in order.
    settings: Settings | None = None  # None if the stages are fixed.
    marks: list[bad_marks.Mark] | None = None  # None if there is no recipe to keep them in.
    events: pd.DataFrame | None = None

    def recording(self, choice: Choice) -> xr.Dataset:
        """The first stage, as channel × time without padding."""
        raise NotImplementedError

    def stages(
        self, choice: Choice, settings: Settings | None, shown: Collection[str], stretch: range
    ) -> dict[str, xr.Dataset]:
        """Those of the stages that exist, each along the whole recording, to read `stretch` of."""
        raise NotImplementedError

    def labels(self, choice: Choice) -> dict[str, str]:
        return {dim: self.axes[dim][k] for dim, k in choice.items()}

    def neighbour(self, choice: Choice, step: int) -> dict[str, int]:
        """The recording some places on, and after the last the first again."""
        shape = [len(names) for names in self.axes.values()]
        at = int(np.ravel_multi_index(tuple(choice.values()), shape)) if shape else 0
        places = np.unravel_index((at + step) % math.prod(shape), shape)
        return dict(zip(self.axes, map(int, places), strict=True))


class StudySource(Source):
    """A study. One that has an envelope is shown as it is, and any other is cleaned on the fly."""

    def __init__(self, ds: xr.Dataset, events: Any = None, recipe: recipes.Recipe | None = None):
        sizes = row_sizes(ds[schema.target(ds)], "time")
        if not all(sizes.values()):
            raise EmgError("This selection holds no recordings. Check how it was made.")
        sampling_rate(ds)
        if "channel" not in ds.dims:
            waveforms = [name for name in (*schema.WAVEFORMS, "valid") if name in ds]
            label = ds["channel"].item() if "channel" in ds.coords else "signal"
            ds = ds.drop_vars("channel", errors="ignore")
            ds = ds.assign({name: ds[name].expand_dims(channel=[label]) for name in waveforms})
        self.ds, self._errors = labels.without_errors(ds), ds.variables.get("error")
        self.axes = {str(dim): labels.labels_along(ds, dim) for dim in sizes if dim != "channel"}
        self.channels = labels.labels_along(ds, "channel")
        self.events = None if events is None else resolve(self.ds, events).table
        self._take_apart(recipes.remaining(ds, recipe.steps) if recipe else [])
        self.names = STAGES if self.settings else tuple(n for n in schema.WAVEFORMS if n in ds)
        self._open = functools.lru_cache(4)(self._read)
        self._stage = functools.lru_cache(len(STAGES))(self._computed)
        self._faults = functools.lru_cache(None)(self._checked)

    def _take_apart(self, steps: list[Step]) -> None:
        """A recipe's marks and `clean` can be edited. Its other steps stay where they are."""
        marks = bad_marks.from_step(steps[0]) if steps else None
        self.marks, steps = marks or [], steps[marks is not None :]
        at = next((k for k, step in enumerate(steps) if step["name"] == "clean"), None)
        if "envelope" not in self.ds and not steps:
            self.settings = Settings()
        elif "envelope" not in self.ds and at is not None:
            self.settings = Settings.of(steps[at])
        if self.settings and self.settings.band is _USUAL["band"]:
            self.settings = _fitted(self.settings, self.ds)
        edited = self.settings and at is not None
        self._around = (steps[:at], steps[at + 1 :]) if edited else ([], steps)  # type: ignore[operator]

    def recording(self, choice: Choice) -> xr.Dataset:
        return self._open(tuple(choice.items()))

    def _read(self, choice: tuple[tuple[str, int], ...]) -> xr.Dataset:
        one = self.ds.isel(dict(choice))
        if not schema.lengths(one).values.any():
            raise EmgError(
                self._error(dict(choice)) or "There is no such recording. Choose another."
            )
        one = without_padding(one).transpose("channel", "time", ...)
        if one[schema.target(one)].size <= SHORT:
            one = one.compute()
            if one[schema.target(one)].isnull().any() and (error := self._error(dict(choice))):
                raise EmgError(error)
        return one

    def _error(self, choice: Choice) -> str:
        """Why a recording was skipped, or ""."""
        if self._errors is None:
            return ""
        return str(self._errors.isel(choice, missing_dims="ignore").values)

    def _own_marks(self, choice: Choice) -> tuple[bad_marks.Mark, ...]:
        return tuple(mark for mark in self.marks or () if mark.covers(self.labels(choice)))

    def stages(
        self, choice: Choice, settings: Settings | None, shown: Collection[str], stretch: range
    ) -> dict[str, xr.Dataset]:
        one, marks = self.recording(choice), self._own_marks(choice)
        if settings is None:
            return {name: one.drop_vars(set(self.names) - {name}) for name in shown}
        if one["signal"].size > SHORT:
            near = cut_around(one, stretch, samples(_NEAR_SECONDS, sampling_rate(one)))
            found = {"raw": one, **settings.stages(_blanked(near, marks))}
        else:
            found = {"raw": one, **self._stage(tuple(choice.items()), settings, marks)}
        return {name: stage for name, stage in found.items() if name in shown}

    def _computed(
        self, choice: tuple[tuple[str, int], ...], settings: Settings, marks: tuple[Any, ...]
    ) -> dict[str, xr.Dataset]:
        return settings.stages(_blanked(self._open(choice), marks))

    def next_flagged(
        self, choice: Choice, settings: Settings | None, stopping: threading.Event
    ) -> tuple[dict[str, int], str] | None:
        """The next recording that `check_quality` flags after these settings, and why."""
        for step in range(1, math.prod(map(len, self.axes.values())) + 1):
            other = self.neighbour(choice, step)
            if stopping.is_set():
                break
            if why := self._faults(tuple(other.items()), settings, self._own_marks(other)):
                return other, why
        return None

    def _checked(
        self, choice: tuple[tuple[str, int], ...], settings: Settings | None, marks: tuple[Any, ...]
    ) -> str:
        if not schema.lengths(self.ds.isel(dict(choice))).values.any():
            return self._error(dict(choice))
        try:
            raw = self._open(choice)
            kept = _blanked(raw, marks)
            quality = check_quality(clean(kept, **asdict(settings)) if settings else kept, raw=raw)
            verdicts, reasons = quality[["verdict", "reason"]].compute().values()
        except EmgError as error:
            return str(error)
        # A channel that is marked as bad throughout has been dealt with.
        gone = [mark for mark in marks if mark.onset == -math.inf]
        return " ".join(
            f"{name}: {reason}"
            for name, verdict, reason in zip(
                self.channels, verdicts.values, reasons.values, strict=True
            )
            if verdict in FLAGGED and not any(mark.covers({"channel": name}) for mark in gone)
        )

    def recipe(self, settings: Settings | None) -> bytes:
        """The TOML that opens the study, blanks the marks, and cleans with the settings."""
        before, after = self._around
        blank = [bad_marks.as_step(self.marks)] if self.marks else []
        steps = [*recipes.recorded(self.ds), *blank, *before]
        steps += [*([settings.as_step()] if settings else []), *after]
        opening = json.loads(self.ds.attrs.get("opening", "{}"))
        return recipes.toml_of(steps, opening, FORMAT).encode()


def _blanked(ds: xr.Dataset, marks: tuple[bad_marks.Mark, ...]) -> xr.Dataset:
    """The marks are this recording's, so only their channels matter."""
    own = [m._replace(labels=tuple(p for p in m.labels if p[0] == "channel")) for m in marks]
    return recipes.replay(ds, [bad_marks.as_step(own)], None) if own else ds


def _fitted(settings: Settings, ds: xr.Dataset) -> Settings | None:
    """With the band that `clean` takes at this rate. None if the rate is too low for any."""
    try:
        steps = schema.steps_of(clean(ds.isel(time=slice(4096)).chunk(), mains=None))
    except EmgError:
        return None
    band = next(step for step in reversed(steps) if step["name"] == "bandpass")
    return replace(settings, band=(band["low"], band["high"]))
