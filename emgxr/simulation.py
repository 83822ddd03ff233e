"""Simulated studies, whose bursts, hum, spikes and gaps are known."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, overload

import numpy as np
import pandas as pd
import xarray as xr

from emgxr.chunks.source import from_reads
from emgxr.errors import EmgError, check_count, check_number, check_positive
from emgxr.record.operations import operation
from emgxr.timeaxis import samples, time_coords

_REST, _HUM, _SPIKE = 0.01, 0.02, 5.0  # In mV: the SD at rest, and the amplitudes of the others.
_TILE = 2**13  # Noise is drawn in tiles with seeds of their own, so that chunks do not matter.


class Truth(NamedTuple):
    """What was put into a simulated study. Each table starts with the study's label columns."""

    events: pd.DataFrame  # onset, duration, label
    bursts: pd.DataFrame  # channel, onset, offset, snr
    spikes: pd.DataFrame  # channel, time
    gaps: pd.DataFrame  # channel, onset, offset


@overload
def simulate(*, truth: Literal[False] = ..., **options: Any) -> xr.Dataset: ...
@overload
def simulate(*, truth: Literal[True], **options: Any) -> tuple[xr.Dataset, Truth]: ...
@operation("Loading and saving", takes=())  # type: ignore[misc]
def simulate(
    *,
    participants: int = 3,
    trials: int | None = None,
    channels: int = 2,
    duration: float = 10,
    sampling_rate: float = 2000,
    interval: float | None = 2,
    snr: float = 20,
    contrast: float = 6,
    mains: float | None = 50,
    spikes: float = 0,
    missing: float = 0,
    seed: int = 0,
    truth: bool = False,
) -> xr.Dataset | tuple[xr.Dataset, Truth]:
    """A lazy study of noise shaped like surface EMG, in mV, the same for the same `seed`.

    Events "a" and "b" alternate about every `interval` seconds, or never if that is None. After
    each, every channel bursts with a power `snr` dB above rest. The odd channels are a further
    `contrast` dB stronger after "a", and the even ones after "b". Each channel also has hum at
    `mains` Hz, `spikes` single-sample spikes a second, and the share `missing` of its samples lost
    in runs of up to 0.6 s. `trials` adds a trial dim.

    ``truth=True`` also returns the tables `events`, `bursts`, `spikes` and `gaps`.

    >>> import emgxr
    >>> study, truth = emgxr.simulate(participants=2, duration=5, truth=True)
    >>> dict(study.signal.sizes), list(truth.events.label)
    ({'participant': 2, 'channel': 2, 'time': 10000}, ['a', 'b', 'a', 'b'])
    """
    rate = check_positive("sampling_rate", sampling_rate)
    model = _Model(
        channels=check_count("channels", channels),
        length=samples(check_positive("duration", duration), rate),
        rate=rate,
        interval=None if interval is None else check_positive("interval", interval),
        snr=check_number("snr", snr),
        contrast=check_number("contrast", contrast),
        mains=None if mains is None else check_positive("mains", mains),
        spikes=check_positive("spikes", spikes, or_zero=True),
        missing=check_positive("missing", missing, or_zero=True),
        seed=check_count("seed", seed, least=0),
    )
    if model.length < 2 or model.missing > 0.5:
        raise EmgError("A simulation needs at least 2 samples, and missing=0.5 or less.")
    digits = max(len(str(check_count("participants", participants))), 2)
    labels = {"participant": [f"{i + 1:0{digits}}" for i in range(participants)]}
    if trials is not None:
        labels["trial"] = [str(i + 1) for i in range(check_count("trials", trials))]
    names = [f"EMG{i + 1}" for i in range(channels)]
    study = _study(model, labels, names)
    return (study, _truth(model, labels, names)) if truth else study


@dataclass(frozen=True)
class _Model:
    channels: int
    length: int
    rate: float
    interval: float | None
    snr: float
    contrast: float
    mains: float | None
    spikes: float
    missing: float
    seed: int

    def random(self, index: tuple[int, ...], purpose: int, *more: int) -> np.random.Generator:
        participant, trial = (*index, 0)[:2]
        return np.random.default_rng([self.seed, participant, trial, purpose, *more])

    def events(self, index: tuple[int, ...]) -> np.ndarray:
        """The sample at which each event falls."""
        if self.interval is None:
            return np.empty(0, int)
        period = self.interval * self.rate
        count = int(self.length / period + 1e-9)
        turns = np.arange(count) + self.random(index, 0).uniform(0.3, 0.5, count)
        return np.rint(turns * period).astype(int)

    def bursts(self, index: tuple[int, ...], channel: int) -> tuple[np.ndarray, ...]:
        """Where each burst starts and stops, and its power in dB above rest."""
        events, period = self.events(index), min(self.interval or 0, 2) * self.rate
        draws = self.random(index, 1, channel).uniform([0.02, 0.15], [0.06, 0.35], (events.size, 2))
        starts, stops = (events[:, None] + np.rint(draws.cumsum(1) * period).astype(int)).T
        return (
            starts,
            stops,
            self.snr + self.contrast * ((np.arange(events.size) + channel + 1) % 2),
        )

    def spike_samples(self, index: tuple[int, ...], channel: int) -> np.ndarray:
        count = round(self.spikes * self.length / self.rate)
        return np.unique(self.random(index, 2, channel).integers(self.length, size=count))

    def gaps(self, index: tuple[int, ...], channel: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each gap starts and stops. Their lengths are even on a logarithmic scale."""
        random, lost = self.random(index, 3, channel), round(self.missing * self.length)
        longest = max(0.6 * self.rate, 2)
        sizes = (longest ** random.random(int(30 * lost / longest) + 50)).astype(int)
        ends = np.unique(np.minimum(np.append(sizes.cumsum(), lost), lost))
        ends = ends[ends > 0]
        kept = np.sort(random.choice(self.length - lost, ends.size, replace=False))
        return kept + np.append(0, ends[:-1])[: ends.size], kept + ends

    def noise(self, index: tuple[int, ...], channel: int, start: int, stop: int) -> np.ndarray:
        """Noise of unit variance, with the spectrum of surface EMG."""
        from scipy.signal import oaconvolve

        taps = _emg_taps(self.rate)
        tiles = range(start // _TILE, (stop + taps.size) // _TILE + 1)
        white = np.concatenate(
            [self.random(index, 4, channel, k).normal(size=_TILE) for k in tiles]
        )
        return oaconvolve(white[start % _TILE :][: stop - start + taps.size - 1], taps, "valid")

    def read(self, index: tuple[int, ...], start: int, stop: int) -> np.ndarray:
        x = np.empty((self.channels, stop - start))
        for channel, row in enumerate(x):
            row[:] = _REST * self.noise(index, channel, start, stop)
            for part, level in _within(start, stop, *self.bursts(index, channel)):
                row[part] *= np.sqrt(1 + 10 ** (level / 10))
            if self.mains:
                cycles = self.mains * np.arange(start, stop) / self.rate
                row += _HUM * np.sin(2 * np.pi * (cycles + self.random(index, 5, channel).random()))
            spikes = self.spike_samples(index, channel)
            row[spikes[(spikes >= start) & (spikes < stop)] - start] += _SPIKE
            for (part,) in _within(start, stop, *self.gaps(index, channel)):
                row[part] = np.nan
        return x


def _within(start: int, stop: int, *columns: np.ndarray) -> list[tuple[Any, ...]]:
    """The runs that touch a stretch, each as a slice of it with its other columns."""
    near = (columns[0] < stop) & (columns[1] > start)
    runs = zip(*(column[near] for column in columns), strict=True)
    return [(slice(max(a - start, 0), b - start), *rest) for a, b, *rest in runs]


def _emg_taps(rate: float) -> np.ndarray:
    """A filter with corners at 60 and 120 Hz, a common model of the surface spectrum."""
    size = 2 * max(round(rate / 16), 4)
    f = np.fft.rfftfreq(size, 1 / rate)
    shape = f / (np.sqrt(f**2 + 60**2) * (f**2 + 120**2))
    taps = np.fft.fftshift(np.fft.irfft(shape)) * np.hanning(size)
    return taps / np.sqrt(np.sum(taps**2))


def _study(model: _Model, labels: dict[str, list[str]], channels: list[str]) -> xr.Dataset:
    dims, shape = tuple(labels), tuple(map(len, labels.values()))
    (signal,) = from_reads(
        "simulate",
        model,
        partial(partial, model.read),
        np.full(shape, model.length),
        model.channels,
    )
    sources = ["/".join(names) for names in pd.MultiIndex.from_product(labels.values())]
    coords = {
        **{dim: np.array(names, object) for dim, names in {**labels, "channel": channels}.items()},
        "source": (dims, np.array(sources, object).reshape(shape)),
        "duration": (dims, np.full(shape, model.length / model.rate)),
        "start": (dims, np.zeros(shape)),
    }
    variables = {"signal": ((*dims, "channel", "time"), signal, {"units": "mV"})}
    study = xr.Dataset(variables, coords, {"steps": "[]"})
    return study.assign_coords(time_coords(model.length, model.rate))


def _truth(model: _Model, labels: dict[str, list[str]], channels: list[str]) -> Truth:
    tables: dict[str, list[pd.DataFrame]] = {name: [] for name in Truth._fields}
    for index in np.ndindex(*map(len, labels.values())):
        place = {dim: labels[dim][i] for dim, i in zip(labels, index, strict=True)}
        onsets = model.events(index) / model.rate
        kinds = np.array(["a", "b"], object)[np.arange(onsets.size) % 2]
        tables["events"].append(
            pd.DataFrame(place | {"onset": onsets, "duration": 0.0, "label": kinds})
        )
        for channel, name in enumerate(channels):
            starts, stops, snr = model.bursts(index, channel)
            lost, found = model.gaps(index, channel)
            for table, columns in {
                "bursts": {"onset": starts / model.rate, "offset": stops / model.rate, "snr": snr},
                "spikes": {"time": model.spike_samples(index, channel) / model.rate},
                "gaps": {"onset": lost / model.rate, "offset": found / model.rate},
            }.items():
                tables[table].append(pd.DataFrame({**place, "channel": name, **columns}))
    return Truth(*(pd.concat(parts, ignore_index=True) for parts in tables.values()))
