"""`pairs=`: two muscles at a time, along the dim `pair`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from emgxr.errors import EmgError, suggestion


@dataclass(frozen=True)
class Pairs:
    names: list[str]
    channels: list[list[Any]]  # Two labels for each name.
    places: np.ndarray  # Pair × 2, along `channel`.

    @classmethod
    def of(cls, ds: xr.Dataset, pairs: Any) -> "Pairs":
        """From one pair, a list of them, or a mapping from each one's name to its two channels."""
        if "channel" not in ds.dims:
            raise EmgError(
                'pairs= needs two muscles along the dim "channel". Select them with a list, or '
                "give their dim that name with rename."
            )
        listed = pairs.values() if isinstance(pairs, Mapping) else pairs
        table = np.atleast_2d(np.array(list(listed) if np.iterable(listed) else [], object))
        if isinstance(pairs, str) or table.ndim != 2 or table.shape[1] != 2:
            raise EmgError(
                f'pairs={pairs!r} does not name two channels each. Give pairs such as [("TA", '
                '"SO")].'
            )
        known, channels = ds["channel"].values.tolist(), table.tolist()
        for label in table.flat:
            if label not in known:
                raise EmgError(
                    f"pairs= names {label!r}, which is no channel. {suggestion(label, known)}"
                )
        names = list(pairs) if isinstance(pairs, Mapping) else [f"{a}-{b}" for a, b in channels]
        if len(set(names)) < len(names):
            raise EmgError("pairs= has one pair twice. Leave the second out.")
        places = np.array([[known.index(label) for label in pair] for pair in channels])
        return cls(list(map(str, names)), channels, places)

    @property
    def recorded(self) -> dict[str, list[Any]]:
        return dict(zip(self.names, self.channels, strict=True))

    @property
    def coords(self) -> dict[str, Any]:
        first, second = np.array(self.channels, object).T
        return {
            "pair": np.array(self.names, object),
            "first": ("pair", first),
            "second": ("pair", second),
        }

    def side(self, variable: xr.Variable, k: int) -> xr.Variable:
        """Each pair's first (0) or second (1) channel, with `pair` in place of `channel`."""
        taken = variable.isel(channel=self.places[:, k])
        dims = ["pair" if dim == "channel" else dim for dim in taken.dims]
        return xr.Variable(dims, taken.data, taken.attrs)
