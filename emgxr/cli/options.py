"""The options that commands share."""

from collections.abc import Mapping
from typing import Annotated, Any

from typer import Argument, Option

Study = Annotated[
    str, Argument(metavar="STUDY", help="A folder of recordings, one file, a store, or a URL.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing output.")]

Rate = Annotated[
    float | None, Option(metavar="HZ", help="The sampling rate, for files that do not give it.")
]
Channels = Annotated[
    list[str] | None,
    Option(metavar="A,B", help='The channels to load, or "all".  [default: those marked as EMG]'),
]
Match = Annotated[
    str | None, Option(metavar="REGEX", help="Only the files whose relative path holds this.")
]
Layout = Annotated[
    str | None,
    Option(metavar="TEMPLATE", help='Name the dims: "{participant}/{session}/{task}.csv".'),
]
Resample = Annotated[float | None, Option(metavar="HZ", help="Bring every recording to this rate.")]
Participants = Annotated[
    str | None, Option(metavar="TABLE", help="A table with a row for each participant.")
]
SkipBad = Annotated[bool, Option("--skip-bad", help="Go on past files that cannot be read.")]

Mains = Annotated[
    str | None,
    Option(metavar="HZ", help="The hum to notch: 50, 60, none or auto.  [default: auto]"),
]
Band = Annotated[
    tuple[float, float] | None,
    Option(metavar="LOW HIGH", help="The pass band in hertz.  [default: 20 450]"),
]
Screen = Annotated[
    str | None, Option(metavar="METHOD", help="hampel, wiener or none.  [default: none]")
]
Smooth = Annotated[
    str | None, Option(metavar="METHOD", help="rms, boxcar, gauss, loess or none.  [default: rms]")
]
Recipe = Annotated[
    str | None,
    Option(metavar="FILE", help="Take the steps from a .toml recipe or an earlier output."),
]

Features = Annotated[
    list[str] | None, Option(metavar="A,B", help="Only these, such as rms,mdf.  [default: all]")
]
Convention = Annotated[
    str | None,
    Option(metavar="NAME", help="The formulas: standard or emgflow.  [default: standard]"),
]
Segment = Annotated[
    float | None, Option(metavar="SECONDS", help="The length of a spectrum's frames.  [default: 1]")
]
WampThreshold = Annotated[
    float | None, Option(metavar="VALUE", help="Add the feature wamp, in the signal's unit.")
]
Window = Annotated[
    float | None, Option(metavar="SECONDS", help="Give features for each window of this length.")
]
Step = Annotated[
    float | None, Option(metavar="SECONDS", help="The time from one window to the next.")
]
Events = Annotated[
    str | None,
    Option(metavar="FILE", help="The events for --epoch.  [default: those in the study's files]"),
]
Epoch = Annotated[
    tuple[float, float] | None,
    Option(
        metavar="START STOP", help="Give features for this stretch, in seconds from each event."
    ),
]

Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Work on the Dask cluster at this address.")
]
Workers = Annotated[
    int | None, Option(metavar="N", help="Work on a local cluster of this many processes.")
]


def names(given: list[str] | None) -> list[str] | None:
    """One flag's list with commas, or the values of a repeated flag, which may hold commas."""
    if not given or len(given) > 1:
        return list(given) if given else None
    return [name.strip() for name in given[0].split(",") if name.strip()]


def opening(given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `open_study`."""
    channels = names(given["channels"])
    return {
        **{name: given[name] for name in ("layout", "match", "resample", "participants")},
        "sampling_rate": given["rate"],
        "channels": "all" if channels == ["all"] else channels,
        "on_error": "skip" if given.get("skip_bad") else "raise",
    }
