"""What the user says of a table of events: its columns, and how it counts time."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from emgxr.errors import EmgError, check_choice, check_count
from emgxr.events.column_names import COUNTS, time_title

_ROLES = ("onset", "duration", "offset", "label", "participant", "trial", "session", "channel")


@dataclass(frozen=True)
class TableOptions:
    columns: Mapping[str, str] = field(default_factory=dict)  # The title of each role's column.
    unit: str | None = None
    first_sample: int = 0
    on_file_clock: bool = False
    encoding: str | None = None

    @classmethod
    def of(
        cls, columns: Any, unit: Any, first_sample: Any, clock: Any, encoding: Any
    ) -> "TableOptions":
        if not isinstance(columns, Mapping | None):
            raise EmgError(
                f'columns={columns!r} is not a dict. Give one such as {{"onset": "HS"}}.'
            )
        titles = {
            check_choice("columns", role, _ROLES): str(t) for role, t in (columns or {}).items()
        }
        if unit is not None:
            check_choice("unit", unit, ("s", "ms", "samples"))
        if check_count("first_sample", first_sample, least=0) and unit != "samples":
            raise EmgError('first_sample= has no effect by itself. Give unit="samples" with it.')
        on_file_clock = check_choice("clock", clock, ("recording", "file")) == "file"
        return cls(titles, unit, int(first_sample), on_file_clock, encoding)

    def titled(self, header: list[str]) -> list[str] | None:
        """A header with the user's columns under their roles' names, if it has them all."""
        roles = {title.casefold(): role for role, title in self.columns.items()}
        if not roles.keys() <= {title.casefold() for title in header}:
            return None
        if self.unit == "samples" and "onset" not in self.columns:
            counts = [title for title in header if time_title(title)[0] in (*COUNTS, "latency")]
            roles |= {title.casefold(): "onset" for title in counts[:1]}

        def new(title: str) -> str:
            if title.casefold() in roles:
                unit = time_title(f"onset {title[title.find('(') :]}")[1] if "(" in title else None
                timed = unit and roles[title.casefold()] in _ROLES[:3]
                return roles[title.casefold()] + (f" ({unit})" if timed else "")
            return f"table_{title}" if time_title(title)[0] in roles.values() else title

        return list(map(new, header))

    def in_seconds(
        self, table: pd.DataFrame, rate: float | None, start: float | None
    ) -> pd.DataFrame:
        """Times from the first sample. Without its `start`, a column keeps the clock for later."""
        times = [name for name in ("onset", "offset") if name in table]
        if self.unit == "samples":
            if rate is None:
                raise EmgError(
                    'unit="samples" needs the rate at which they count. Give sampling_rate=.'
                )
            table[times] = (table[times] - self.first_sample) / rate
            table["duration"] /= rate
        if self.on_file_clock and start is None:
            table["clock"] = "file"
        elif self.on_file_clock:
            table[times] = (table[times] - start).round(9)
        return table
