"""Errors and warnings as the command line shows them: one message, in its own words."""

import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import typer

from emgxr.errors import EmgError, EmgWarning

_MOST_WARNINGS = 12
_SWITCHES = {'on_error="skip"': "--skip-bad", "overwrite=True": "--overwrite"}
_SWITCHES |= {"envelope=True": "--envelope", "clean(ecg=True)": "--ecg auto"}
_SWITCHES |= {"ecg=True": "--ecg auto"}
_FLAGS = {
    **{name: name for name in ("channels", "match", "layout", "resample", "participants")},
    **{name: name for name in ("features", "convention", "screen", "smooth", "segment")},
    **{name: name for name in ("aux", "encoding", "sheet", "grid", "mains", "ecg", "seed")},
    **{name: name for name in ("scheduler", "workers")},
    "sampling_rate": "rate",
    "wamp_threshold": "wamp-threshold",
}
# The options that mean one flag only within one step.
_IN_STEP = {
    "clean": {
        r"such as high=": "such as --band {low:g} ",
        r"\b(low|high)=": r"--band's \1 edge of ",
        r"\bfreq=": "--mains ",
        r"\bwindow=": "--smooth-window ",
        r"min_segment=(\S+) s is longer (.*), so no .*": r"Cleaning takes \1 s, more \2.",
    },
    "epoch": {r"\bstart=(\S+) to stop=": r"--epoch \1 ", r"\bevents=": "--events"},
    "extract_features": {r"\b(window|step)=(?=\d)": r"--\1 ", r"\b(window|step)=": r"--\1"},
}


class WordedError(EmgError):
    """An error that is shown as it stands."""


def about_step(message: str, step: Mapping[str, Any]) -> str:
    """The message of a step that flags asked for, in terms of those."""
    low = step.get("band", (20, 450))[0]
    for option, flag in _IN_STEP.get(step["name"], {}).items():
        message = re.sub(option, flag.format(low=low), message)
    return in_flags(message)


def in_flags(message: str) -> str:
    """A message with the library's ``name=value`` written as the flag that sets it."""
    for option, switch in _SWITCHES.items():
        message = message.replace(option, switch)

    def flag(found: re.Match[str]) -> str:
        return f"--{_FLAGS[found[1]]}" + (" " if found[2] else "")

    # A list is written with commas alone, and a mapping as OLD=NEW.
    message = re.sub(
        r'\b(channels|features|aux|sheet)=[\[{]("[^\]}]*")[\]}]',
        lambda found: f"{found[1]}=" + found[2].replace('", "', ",").replace('": "', "="),
        message,
    )
    message = re.sub(r"\b(band|stretch)=\(([\d.]+), ([\d.]+)\)", r"--\1 \2 \3", message)
    return re.sub(rf"(?<![\w/\\])({'|'.join(_FLAGS)})=(?=([^\s.,:)])?)", flag, message)


def say(text: str) -> None:
    print(text, flush=True)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def reporting() -> Iterator[None]:
    """Print warnings as they come, and turn an error into a message and an exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # A Windows pipe may lack a label's letters.
    # Otherwise a cluster that is interrupted prints the tracebacks of its cancelled tasks.
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)
    try:
        with _warnings_in_brief():
            yield
    except KeyboardInterrupt:
        print("Interrupted. Any earlier output is untouched.", file=sys.stderr)
        raise typer.Exit(130) from None
    except Exception as error:
        if os.environ.get("EMGXR_TRACEBACK"):
            raise
        print(f"Error: {_explained(error)}", file=sys.stderr)
        raise typer.Exit(1) from None


def _explained(error: Exception) -> str:
    if isinstance(error, EmgError):
        return str(error) if isinstance(error, WordedError) else in_flags(str(error))
    if isinstance(error, OSError | MemoryError):
        return str(error) or "There is not enough memory."
    return (
        f"{type(error).__name__}: {error}. This is likely a fault in emgxr. To see where, set "
        "EMGXR_TRACEBACK=1 and run again."
    )


@contextmanager
def _warnings_in_brief() -> Iterator[None]:
    seen: set[str] = set()

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in seen and len(seen) < _MOST_WARNINGS:
            print(f"Warning: {in_flags(str(message))}", file=sys.stderr)
        seen.add(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", EmgWarning)
        warnings.showwarning = show
        yield
    if len(seen) > _MOST_WARNINGS:
        print(f"Warning: and {len(seen) - _MOST_WARNINGS:,} more.", file=sys.stderr)
