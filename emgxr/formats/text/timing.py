"""From time stamps and stated rates to a sampling rate, gaps, and what the user must be told."""

from dataclasses import dataclass, replace

import numpy as np

from emgxr.errors import EmgError, listing
from emgxr.formats.text.column_titles import name_and_unit, seconds_in
from emgxr.formats.text.time_grid import FlatError, Grid, Stamps, UnevenError, fit_grid
from emgxr.timeaxis import simplest_within

_UNITS = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_AGREEMENT = 0.02
_NOMINAL = 0.005  # How far a computer's clock, which jitters, may disagree with the device's.
_SLOWEST_SECONDS = 26  # Slower stamps may be the milliseconds of needle EMG, at up to 25 kHz.
_FASTEST = 1e6
_FAR_OFF = 1.5  # However stamps jitter, a rate that is further from theirs is a mistake.
_FLAT = "Give the rate as sampling_rate=, and they will be passed over."
_UNEVEN = (
    "If the rows are in truth evenly spaced, give their rate as sampling_rate=, and the stamps "
    "will be passed over. If these are several recordings, split the file."
)
_IN_PACKETS = " If the rows only reached the computer in packets, give their true sampling_rate=."
_ORIGIN = np.zeros(1, np.int64)


@dataclass(frozen=True, slots=True)
class Timing:
    """Run `k` of unbroken rows begins at `rows[k]`, `samples[k]` and the stamp `origins[k]`."""

    count: int  # Rows.
    rate: float | None
    rows: np.ndarray
    samples: np.ndarray
    error: float = 0.0
    start: float = 0.0
    origins: np.ndarray | None = None  # None where there are no stamps left to check.
    step: float = 0.0  # In the stamps' own unit.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    vouched: bool = False  # The user gave the rate, so a stamp astray is no reason to stop.

    @classmethod
    def even(cls, count: int, rate: float | None, error: float = 0.0) -> "Timing":
        return cls(count, rate, _ORIGIN, _ORIGIN, error)

    @property
    def length(self) -> int:
        """Samples, with those in gaps."""
        return self.count + int(self.samples[-1] - self.rows[-1])

    @property
    def jumps(self) -> tuple[tuple[int, int], ...]:
        """The row and the sample that follow each gap."""
        return tuple(zip(self.rows[1:].tolist(), self.samples[1:].tolist(), strict=True))

    def sample_of(self, row: int) -> int:
        run = np.searchsorted(self.rows, row, "right") - 1
        return int(self.samples[run] + row - self.rows[run])


def time_axis(
    stamps: np.ndarray,
    *,
    where: str,
    name: str = "time",
    rate: float | None = None,
    stated: float | None = None,
) -> Timing:
    """The timing of stamps in memory. `rate` is the user's, and `stated` the file's own."""
    column = Stamps(
        where, name, len(stamps), lambda a, b: stamps[a:b], lambda row: f"row {row + 1}"
    )
    return time_rows(column, seconds_in(name_and_unit(name)[1]), rate, stated)


def time_rows(
    stamps: Stamps,
    unit: float | None,
    rate: float | None,
    stated: float | None,
    host_clock: bool = False,
) -> Timing:
    """`unit` is the seconds that a stamp of 1 stands for, if the file says."""
    if stamps.count < 2:
        return Timing.even(stamps.count, stated)
    try:
        timing = _timing(stamps, fit_grid(stamps), unit, rate, stated, host_clock)
        return replace(timing, vouched=True) if rate else timing
    except UnevenError as error:
        flat = isinstance(error, FlatError)
        if not (rate or (stated and (host_clock or flat))):
            raise EmgError(f"{error} {_FLAT if flat else _UNEVEN}") from None
        problem = str(error).removeprefix(stamps.file).lstrip(", ")
        spaced = f", evenly spaced at sampling_rate={rate:.9g}" if rate else ""
        warning = f"The time stamps are not used, and every row is kept{spaced}. At {problem}"
        return replace(Timing.even(stamps.count, stated), warnings=(warning,))


def _timing(
    stamps: Stamps,
    grid: Grid,
    unit: float | None,
    rate: float | None,
    stated: float | None,
    host_clock: bool,
) -> Timing:
    notes: list[str] = []
    warnings: list[str] = []
    unit = unit or _unit(
        stamps, grid, [given for given in (stated, rate) if given], notes, warnings
    )
    if not unit:
        note = f'Column "{stamps.name}" counts the rows, and is not taken as time.'
        return replace(Timing.even(stamps.count, stated), notes=(note,))
    mean = 1 / (grid.step * unit)
    if not 1e-9 < mean < 1e12:
        raise UnevenError(stamps.fault(None, f"the time stamps imply a rate of {mean:.3g} Hz."))
    if grid.wandering and not (_agree(mean, stated or rate) and _drift(grid, stamps) < _AGREEMENT):
        raise UnevenError(
            stamps.fault(
                None,
                f"the time stamps are uneven. They stray over {grid.stray * unit:.3g} s from their "
                f"mean rate of {mean:.6g} Hz, which is more than jitter explains.",
            )
        )
    jitters = grid.stray > 0.5 * grid.step and not grid.rounded
    if rate and _is_backlog(stamps, grid, rate * unit, jitters=jitters):
        raise UnevenError(stamps.fault(None, "the time stamps stall, and then rows catch up."))
    error = min(grid.error, _AGREEMENT)
    found = simplest_within(mean, error / 4 if grid.surveyed else error)
    if stated and not _agree(mean, stated, grid.error):
        found = _settle(stamps, found, stated, rate, host_clock, warnings)
    elif stated and (grid.stray > 0.3 * grid.step or abs(stated / mean - 1) <= error + 1e-6):
        found = stated
    elif (
        rate
        and not grid.rounded
        and grid.stray > 0.05 * grid.step
        and abs(rate / mean - 1) < _NOMINAL
    ):
        found = rate
    elif rate and jitters and 1 / _FAR_OFF < rate / mean < _FAR_OFF:
        found = rate
        warnings.append(
            f"sampling_rate={rate:.9g} is used, though the time stamps, which wander, come to "
            f"{mean:.6g} Hz. If rows were lost on the way, later ones are read too early."
        )
    elif stated:
        notes.append(f"The header states {stated:.9g} Hz. The stamps' {found:.9g} Hz is used.")
    error += min(abs(found / mean - 1), error)
    _tell(stamps, grid, unit, found, notes, warnings)
    origins = None if grid.surveyed else np.array([grid.first])
    runs = (stamps.count, found, grid.rows, grid.samples, error, grid.first * unit, origins)
    return Timing(*runs, grid.step, tuple(notes), tuple(warnings))


def _is_backlog(stamps: Stamps, grid: Grid, rate: float, *, jitters: bool) -> bool:
    """Whether stamps seem to have gaps, though there are as many rows as the time calls for."""
    lost = int(grid.samples[-1] - grid.rows[-1])
    due = (stamps.count + lost) * grid.step * rate
    if not jitters:  # The rows of a packet may be stamped evenly, as fast as they are written.
        return lost > stamps.count and abs(due / stamps.count - 1) < 0.1
    return lost > _AGREEMENT * stamps.count and abs(due - stamps.count) < 0.25 * lost


def _drift(grid: Grid, stamps: Stamps) -> float:
    return grid.stray / (grid.step * stamps.count)


def _agree(mean: float, given: float | None, error: float = 0.0) -> bool:
    return given is not None and abs(mean / given - 1) <= _AGREEMENT + min(error, 0.5)


def _unit(
    stamps: Stamps, grid: Grid, given: list[float], notes: list[str], warnings: list[str]
) -> float | None:
    """The unit of stamps whose column names none, or None if they only count the rows."""
    rates = {unit: 1 / (grid.step * unit) for unit in _UNITS}
    fitting = [unit for rate in given for unit in _UNITS if _agree(rates[unit], rate, grid.error)]
    # Between the years 1990 and 2100, the size of a count since 1970 tells its unit.
    fitting += [unit for unit in _UNITS if 6e8 < grid.first * unit < 4e9 and rates[unit] >= 5]
    if fitting:
        if fitting[0] != 1:
            notes.append(f"Time is in {_UNITS[fitting[0]]}.")
        return fitting[0]
    if rates[1.0] > _FASTEST:
        notes.append("Time is in days, as a spreadsheet or MATLAB counts it.")
        return 86_400.0
    if given and abs(grid.step - 1) < 1e-9 and len(grid.rows) == 1:
        return None
    if given:  # They contradict it, and the error is to name the rate that the user would know.
        return (
            min(_UNITS, key=lambda unit: abs(np.log(rates[unit] / given[0])))
            if rates[1.0] < 5
            else 1.0
        )
    if rates[1.0] > _SLOWEST_SECONDS:
        return 1.0
    choices = ", ".join(
        f"sampling_rate={simplest_within(rates[unit], grid.error):.7g} if they are {name}"
        for unit, name in _UNITS.items()
        if 0.05 <= rates[unit] <= 1e5
    )
    if rates[1.0] >= 5:
        warnings.append(f"The time stamps have no unit and were taken as seconds. Give {choices}.")
        return 1.0
    problem = (
        f"the time stamps rise by {grid.step:.6g} a row and have no unit. Give "
        f'{choices or "sampling_rate="}, or put the unit in the name, as in "Time (ms)".'
    )
    raise EmgError(stamps.fault(None, problem))


def _settle(
    stamps: Stamps,
    found: float,
    stated: float,
    rate: float | None,
    host_clock: bool,
    warnings: list[str],
) -> float:
    """Choose between the header and the stamps, which takes the user's word."""
    conflict = f"header states {stated:.9g} Hz, but the time stamps imply {found:.9g} Hz."
    if _agree(found, rate):
        return found
    if _agree(stated, rate):
        return stated
    if host_clock:
        warnings.append(f"The {conflict} The header's rate is used, and rows may have been lost.")
        return stated
    remedy = f"Say which is right with sampling_rate={stated:.9g} or sampling_rate={found:.9g}."
    raise EmgError(stamps.fault(None, f"the {conflict} {remedy}"))


def _tell(
    stamps: Stamps, grid: Grid, unit: float, rate: float, notes: list[str], warnings: list[str]
) -> None:
    kept = f"Every row is kept, evenly spaced at {rate:.9g} Hz."
    if grid.stray > 0.5 * grid.step or (grid.stray > 0.05 * grid.step and not grid.rounded):
        cause = "are rounded, so they repeat or skip" if grid.rounded else "repeat or jitter"
        warnings.append(f"The time stamps {cause}, over {grid.stray * unit * 1e3:.3g} ms. {kept}")
    elif grid.rounded:
        notes.append(f"The time stamps are rounded. {kept}")
    if grid.lacking:
        warnings.append(f"{grid.lacking} of the rows have no time stamp, and keep their places.")
    lost = np.diff(grid.samples - grid.rows)
    if gaps := np.flatnonzero(lost).tolist():
        began = (grid.samples[1:] - lost)[gaps] / rate
        packets = len(gaps) >= 4 and int(lost.sum()) > stamps.count
        times = "once" if len(gaps) == 1 else f"{len(gaps)} times"
        warnings.append(
            f"Time jumps {times}, at {listing((f'{at:.6g} s' for at in began), 3)} "
            f"({stamps.place(int(grid.rows[gaps[0] + 1]))}{' and later' * (len(gaps) > 1)}). "
            f"A gap of {lost.sum()} missing samples ({lost.sum() / rate:.6g} s) in all keeps "
            f"later samples at their times.{_IN_PACKETS * packets}"
        )
