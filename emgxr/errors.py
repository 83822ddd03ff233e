"""Errors, warnings, and the checks of arguments that raise them.

A message says where, what, and what to do next. It writes an option as ``name=value``, which the
command line rewrites as its own flag.
"""

import difflib
import math
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_HELD_WARNINGS: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class EmgError(ValueError):
    """Input or options that emgxr cannot work with."""


class EmgWarning(UserWarning):
    """The work goes on, but the result needs a look."""


class NotFoundError(EmgError, FileNotFoundError):
    """A path that does not exist."""


class OutputExistsError(EmgError, FileExistsError):
    """An output that may not be replaced."""


class MissingLibraryError(EmgError, ImportError):
    """An optional library that is not installed."""


def warn(message: str) -> None:
    """Warn at the user's own line, or at their client when this runs on a cluster's worker."""
    if (held := _HELD_WARNINGS.get()) is not None:
        held.append(message)
    elif on_worker():
        sys.modules["distributed"].warn(message, EmgWarning)
    else:
        level, frame = 1, sys._getframe()
        while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
            level, frame = level + 1, frame.f_back
        warnings.warn(message, EmgWarning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Gather what this thread gives to `warn`, for the caller to pass on or to drop."""
    messages: list[str] = []
    token = _HELD_WARNINGS.set(messages)
    try:
        yield messages
    finally:
        _HELD_WARNINGS.reset(token)


def on_worker() -> bool:
    """Whether this is a task on a cluster's worker."""
    get_worker = getattr(sys.modules.get("distributed"), "get_worker", None)
    try:
        return bool(get_worker and get_worker())
    except ValueError:
        return False


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingLibraryError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f'Install the "{extra}" extra: pip install ".[{extra}]" in the emgxr folder.'
        ) from error


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def suggestion(given: object, known: Collection[object]) -> str:
    """The sentence that follows an unknown name: the nearest one, or else what is allowed."""
    names = {str(name).lower(): str(name) for name in known}
    near = difflib.get_close_matches(str(given).lower(), names, n=1)
    guess = f'Did you mean "{names[near[0]]}"? ' if near else ""
    return f"{guess}Choose from {listing(known, 12)}."


def check_choice(name: str, value: object, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise EmgError(f"{name}={value!r} is not known. {suggestion(value, known)}")
    return value


def check_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise EmgError(f"{name}={value!r} is not a finite number. Give one.")
    return float(value)


def check_positive(name: str, value: object, *, or_zero: bool = False) -> float:
    number = check_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        allowed = "0 or more" if or_zero else "above 0"
        raise EmgError(f"{name}={number:g} is too small. Give a number that is {allowed}.")
    return number


def check_share(name: str, value: object) -> float:
    number = check_number(name, value)
    if not 0 < number < 1:
        raise EmgError(f"{name}={number:g} is not a share. Give a number between 0 and 1.")
    return number


def check_band(name: str, value: Any) -> tuple[float, float]:
    try:
        low, high = value
    except (TypeError, ValueError):
        raise EmgError(
            f"{name}={value!r} is not two edges. Give a pair in hertz, such as (20, 450)."
        ) from None
    return check_positive(name, low, or_zero=True), check_positive(name, high, or_zero=True)


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    count = int(value) if whole else least - 1  # type: ignore[call-overload]
    if count < least or (most is not None and count > most):
        allowed = f"{least} or more" if most is None else f"from {least} to {most}"
        raise EmgError(f"{name}={value!r} is not allowed. Give a whole number, {allowed}.")
    return count


def check_flag(name: str, value: object) -> bool:
    if value not in (True, False):
        raise EmgError(f"{name}={value!r} is neither True nor False. Give one of the two.")
    return bool(value)
