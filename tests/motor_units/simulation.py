"""A small grid whose motor units are known: travelling wavelets at random places, and noise."""

from typing import NamedTuple

import numpy as np
import xarray as xr

import emgxr

ROWS, COLUMNS, SPACING = 8, 2, 8.0


class Truth(NamedTuple):
    study: xr.Dataset
    discharges: list[np.ndarray]
    velocity: np.ndarray


def simulate(muscle=0, trial=0, seconds=6.0, rate=2048, units=4, spread=0.1):
    """The same `muscle` has the same potentials. Unit k starts when the force reaches k + 1."""
    anatomy, rng = np.random.default_rng(muscle), np.random.default_rng([muscle, trial, 1])
    row, column = np.divmod(np.arange(ROWS * COLUMNS), COLUMNS)
    time = np.arange(round(seconds * rate)) / rate
    x, trains = rng.normal(0, 2, (row.size, time.size)), []
    velocity = anatomy.permutation(np.linspace(3, 5, units))
    for k in range(units):
        size = anatomy.uniform(20, 100, COLUMNS)[column, None]
        width, shape = anatomy.uniform(0.8e-3, 1.4e-3), anatomy.uniform(0, np.pi)
        intervals = rng.normal(1, spread, int(20 * seconds)).clip(0.3) / (14 - 0.7 * k)
        times = (k + 1) / 10 + np.append(0, np.cumsum(intervals))
        trains.append(times[times < seconds - 0.1])
        delay = (row[:, None] - ROWS / 2) * SPACING / 1000 / velocity[k]
        for at in trains[-1]:
            near = slice(round((at - 0.02) * rate), round((at + 0.02) * rate))
            u = (time[near] - at - delay) / width
            x[:, near] += size * np.exp(-(u**2) / 2) * np.sin(u + shape)
    study = emgxr.from_array(x, rate, unit="uV").assign_coords(
        row=("channel", row),
        column=("channel", column),
        spacing=("channel", np.full(row.size, SPACING)),
    )
    force = ("participant", "time"), [np.minimum(10 * time, 10)], {"units": "N", "kind": "signal"}
    return Truth(study.assign(force=force), trains, velocity)


def trains_of(units):
    rows = units.discharges.values.reshape(-1, max(units.sizes["discharge"], 1))
    return [row[np.isfinite(row)] for row in rows if np.isfinite(row).any()]


def agreement(found, true):
    """Common over all discharges, within 0.75 ms after a constant delay."""
    gaps = found - true[abs(found[:, None] - true).argmin(1)]
    common = np.sum(abs(gaps - np.median(gaps)) <= 7.5e-4)
    return common / (found.size + true.size - common)


def identities(units, truth, least=0.95):
    """The true unit behind each found one. Fails unless they pair off one to one."""
    table = np.array([[agreement(f, t) for t in truth.discharges] for f in trains_of(units)])
    assert sorted(table.argmax(1)) == list(range(len(truth.discharges))), table.round(2)
    assert table.max(1).min() >= least, table.round(2)
    return table.argmax(1)
