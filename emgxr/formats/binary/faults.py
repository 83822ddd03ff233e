"""What can go wrong with a binary file, in words that name the file and a remedy."""

import math
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from emgxr.errors import EmgError, MissingLibraryError
from emgxr.formats.files import File
from emgxr.formats.recording import MOST_COLUMNS, NotARecordingError

_REMEDY = "Copy or export it again, or move it out of the study."
_WRONG_CALL = re.compile(r"\(\) (got|missing|takes) |is not callable|abstract class")


def damaged(file: File, kind: str, cause: str) -> EmgError:
    return EmgError(f"{file.name}: this is not a sound {kind} file: {cause}. {_REMEDY}")


def wrong_beginning(file: File, kind: str) -> EmgError:
    return damaged(file, kind, "it does not begin as the format requires")


def unsupported(file: File, variant: str, way_out: str) -> EmgError:
    """For a file that may well be sound."""
    return EmgError(f"{file.name}: emgxr does not read {variant}. {way_out}")


def empty(file: File, kind: str, wanted: str = "samples") -> NotARecordingError:
    return NotARecordingError(f"{file.name}: this {kind} file holds no {wanted}.")


def check_size(file: File, needed: int) -> None:
    if file.size < needed:
        raise EmgError(
            f"{file.name}: the file is cut short. It has {file.size:,} bytes, and its header "
            f"calls for at least {needed:,}. {_REMEDY}"
        )


def check_channel_count(file: File, kind: str, count: int) -> None:
    if not 0 <= count <= MOST_COLUMNS:
        raise damaged(file, kind, f"it claims {count:,} channels")


def checked_rate(file: File, kind: str, rate: float) -> float:
    if not (math.isfinite(rate) and rate > 0):
        raise damaged(file, kind, f"it gives a sampling rate of {rate:g} Hz")
    return float(rate)


def two_rates(file: File, contradiction: str, example: float) -> EmgError:
    return EmgError(
        f"{file.name}: {contradiction} samples a second. Say which is right, such as "
        f"sampling_rate={example:g}."
    )


def is_library_change(error: BaseException) -> bool:
    """Whether an error comes of a name or an argument that a library no longer has.

    No content of a file can take a name from a module, or change what a function accepts.
    """
    if isinstance(error, TypeError):
        return bool(_WRONG_CALL.search(str(error)))
    if not isinstance(error, AttributeError):
        return isinstance(error, ImportError) or type(error) is NameError
    if isinstance(error.obj, ModuleType | type):
        return True
    # Inside a library, a bad file can leave an object half made.
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    ours = bool(frames) and frames[-1].f_globals.get("__name__", "").startswith("emgxr.")
    homes = {base.__module__.partition(".")[0] for base in type(error.obj).__mro__}
    return ours and not homes <= {"builtins", "numpy", "emgxr"}


@contextmanager
def understood(file: File, kind: str) -> Iterator[None]:
    """Turn whatever a library raises into an error that names the file, and blames the culprit."""
    try:
        yield
    except EmgError:
        raise
    except (PermissionError, ConnectionError, TimeoutError) as error:
        raise EmgError(
            f"{file.name}: the file cannot be read ({error}). Check that you have access to it, "
            "and that no other program holds it open."
        ) from error
    except MemoryError as error:
        raise EmgError(
            f"{file.name}: reading this {kind} file takes more memory than there is. If it is "
            f"large, export it in parts. If not, it is damaged. {_REMEDY}"
        ) from error
    except Exception as error:
        said = " ".join(str(error).split())[:200] or type(error).__name__
        if is_library_change(error):
            raise MissingLibraryError(
                f"{file.name}: the library that reads {kind} files does not work as emgxr expects "
                f"({said}). This says nothing against the file. Update emgxr, or install the "
                "library's previous version."
            ) from error
        raise damaged(file, kind, f"its content cannot be understood ({said})") from error
