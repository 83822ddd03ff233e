"""The flags of the commands, in groups, and the options that they stand for."""

import inspect
from collections.abc import Mapping
from typing import Annotated, Any

from typer import Argument, Option

from emgxr.errors import EmgError

Flags = list[inspect.Parameter]
Given = Mapping[str, Any]
Span = tuple[float, float]


def _parameter(name: str, kind: Any, form: Any, default: Any = inspect.Parameter.empty) -> Flags:
    keyword = inspect.Parameter.KEYWORD_ONLY
    return [inspect.Parameter(name, keyword, default=default, annotation=Annotated[kind, form])]


def argument(name: str, metavar: str, help: str, *default: Any) -> Flags:
    return _parameter(name, str, Argument(metavar=metavar, help=help), *default)


def flag(name: str, kind: Any, metavar: str, help: str, **more: Any) -> Flags:
    """A flag that is None unless it is given, so that the function's own default holds."""
    return _parameter(name, kind | None, Option(metavar=metavar, help=help, **more), None)


def switch(name: str, help: str) -> Flags:
    return _parameter(name, bool, Option(f"--{name.replace('_', '-')}", help=help), False)


def on_unless_off(name: str, help: str) -> Flags:
    return _parameter(name, bool, Option(help=help), True)


def output(help: str, metavar: str = "OUT", *default: None) -> Flags:
    form = Option("--output", "-o", metavar=metavar, help=help)
    return _parameter("output", str | None if default else str, form, *default)


STUDY = argument("study", "STUDY", "A folder of recordings, one file, a saved study, or a URL.")
OPENING = [
    *flag("rate", float, "HZ", "The sampling rate, for files that do not give it."),
    *flag(
        "channels",
        list[str],
        "A,B",
        'The muscles to load, or "all". To rename: 4=zyg,5=cor.  [default: those that are EMG]',
    ),
    *flag("aux", list[str], "A,B", "Columns to keep unfiltered, such as triggers or force."),
    *switch("envelope", "The files hold envelopes, not raw EMG."),
    *flag(
        "match", str, "REGEX", "Open only files whose path has this text or pattern, such as walk."
    ),
    *flag("layout", str, "TEMPLATE", 'What the parts of a path mean: "{participant}/{task}.csv".'),
    *flag("resample", float, "HZ", "Bring every recording to this sampling rate."),
    *flag(
        "participants", str, "TABLE", "A table of groups, ages and so on, a row for each person."
    ),
    *flag("encoding", str, "NAME", "The encoding of text files, such as gbk."),
    *flag("sheet", list[str], "A,B", "The sheets of a workbook to read."),
    *flag("grid", str, "CODE", "The electrode grid: a code such as GR08MM1305, or a table."),
]
SKIP_BAD = switch("skip_bad", "Go on past files that cannot be read.")
MAINS = flag(
    "mains", str, "HZ", "The power line's hum to remove: 50, 60, none or auto.  [default: auto]"
)
RECIPE = flag("recipe", str, "FILE", "Do what a .toml recipe says, or repeat an earlier output.")
CLEANING = [
    *MAINS,
    *flag("band", Span, "LOW HIGH", "The frequencies to keep, in hertz.  [default: 20 450]"),
    *flag("ecg", str, "NAME", "Remove heartbeats: auto, or the name of an ECG in --aux."),
    *flag("screen", str, "METHOD", "Take out spikes: hampel, wiener or none.  [default: none]"),
    *flag(
        "smooth",
        str,
        "METHOD",
        "How to smooth the envelope: rms, boxcar, gauss, loess or none.  [default: rms]",
    ),
    *flag("smooth_window", float, "SECONDS", "The time to smooth over.  [default: 0.05]"),
    *flag(
        "convention",
        str,
        "NAME",
        "standard, or emgflow for EMGFlow's cleaning and formulas.  [default: standard]",
    ),
    *flag("chain", str, "NAME", "Like --convention, but for the cleaning alone."),
]
EXPERIMENT = [
    *flag(
        "reference",
        str,
        "WHICH",
        "Give amplitudes in percent of each muscle's maximum in these recordings: trial=mvc, a "
        "part of their path, or all.",
    ),
    *flag("epoch", Span, "START STOP", "Measure this stretch, in seconds from each event."),
    *flag(
        "events",
        str,
        "FILE",
        "A table of events, or the names of triggers in --aux.  [default: the files' own markers]",
    ),
    *flag("baseline", Span, "START STOP", "Subtract the mean of this stretch from each epoch."),
]
FEATURES = [
    *flag(
        "features", list[str], "A,B", "What to measure, such as rms,mdf. none saves the waveforms."
    ),
    *flag("on", str, "NAME", "What to measure amplitudes on: signal or envelope."),
    *flag("window", float, "SECONDS", "Give features for each window of this length."),
    *flag("step", float, "SECONDS", "The time from one window to the next."),
    *flag("segment", float, "SECONDS", "The length of a spectrum's frames.  [default: 1]"),
    *flag(
        "wamp_threshold",
        float,
        "VALUE",
        "Also count steps above this, in the signal's unit (wamp).",
    ),
]
RESUME = switch("resume", "Do only the recordings that are new, changed or unfinished.")
OVERWRITE = switch("overwrite", "Replace an existing output.")
COMPUTING = [
    *OVERWRITE,
    *flag("scheduler", str, "ADDRESS", "Work on the Dask cluster at this address."),
    *flag("workers", int, "N", "Share the work among this many processes."),
]


def names(given: list[str] | None) -> list[str] | None:
    """One flag's list with commas, or the values of a repeated flag, which may hold commas."""
    if not given or len(given) > 1:
        return list(given) if given else None
    return [name.strip() for name in given[0].split(",") if name.strip()]


def _columns(given: list[str] | None) -> Any:
    """Names, or a mapping if any is written as OLD=NEW. A last "=" renames nothing."""
    listed = names(given)
    if not listed or not any("=" in name for name in listed):
        return "all" if listed == ["all"] else listed
    pairs = [name.rsplit("=", 1) if "=" in name else (name, "") for name in listed]
    return {old.strip(): new.strip() or old.strip() for old, new in pairs}


def opening(given: Given, recipe: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The options of `open_study`. Flags override what a recipe's [open] table says."""
    plain = ("layout", "match", "resample", "participants", "encoding", "grid")
    flagged = {
        **{name: given.get(name) for name in plain},
        "sampling_rate": given.get("rate"),
        "channels": _columns(given.get("channels")),
        "aux": _columns(given.get("aux")),
        "sheet": names(given.get("sheet")),
        "envelope": given.get("envelope") or None,
        "on_error": "skip" if given.get("skip_bad") else None,
    }
    return {**(recipe or {}), **{k: v for k, v in flagged.items() if v is not None}}


def mains(choice: str | None) -> float | str | None:
    """The option that --mains stands for."""
    word = (choice or "auto").lower()
    if word in ("auto", "none"):
        return None if word == "none" else word
    try:
        return float(word)
    except ValueError:
        raise EmgError(f"--mains {choice} is not a frequency. Give 50, 60, none or auto.") from None
