"""From the relative paths of recordings to their places on the grid of labels."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence

from emgxr.errors import EmgError
from emgxr.schema import natural_key

Labels = tuple[str, ...]

RESERVED = frozenset(
    {"channel", "duration", "envelope", "error", "feature", "frequency", "signal", "source"}
    | {"start", "time", "valid", "measured_on"}
)
_EXTENSION = re.compile(r"(?<=[^/])\.[^./]+?(\.gz)?$", re.IGNORECASE)
_PIECE = re.compile(r"\{([^{}]*)\}|(\*\*/?|\*)|([^{}*]+)|(.)")
_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*?"}
_EXAMPLE = 'layout="{participant}/{session}/{task}.csv"'
# Every cell of the grid costs a task, even an empty one.
_SPARSEST, _SMALL_GRID = 50, 100_000


def stem_of(name: str) -> str:
    return _EXTENSION.sub("", name)


def _composed(name: str) -> str:
    """As a keyboard types it. macOS can store an accent apart from its letter."""
    return unicodedata.normalize("NFC", name)


class Layout:
    """A template such as ``"{participant}/{session}/{task}.csv"``."""

    def __init__(self, template: object) -> None:
        if not isinstance(template, str):
            raise EmgError(f"layout={template!r} is not text. Write it as in {_EXAMPLE}.")
        self.template = template
        self._names: list[str] = []
        text = _composed(template).replace("\\", "/").removeprefix("./")
        pattern = "".join(self._translate(*piece.groups()) for piece in _PIECE.finditer(text))
        if not self._names:
            raise EmgError(f"layout={template!r} names no dim. Write it as in {_EXAMPLE}.")
        self._pattern = re.compile(pattern, re.IGNORECASE)
        self.dims = tuple(sorted(self._names, key=lambda name: name != "participant"))
        self._has_extension = bool(re.search(r"\.([A-Za-z0-9+]+|\*|\{\w+\})$", text))

    def _translate(self, dim: str | None, wild: str | None, text: str | None, _: str | None) -> str:
        if wild:
            return _WILDCARDS[wild]
        if text:
            return re.escape(text)
        if not dim or not dim.isidentifier() or dim in RESERVED:
            fault = f'"{dim}" cannot name a dim' if dim else "a brace lacks its partner or a name"
            raise EmgError(f"layout={self.template!r}: {fault}. Write it as in {_EXAMPLE}.")
        if dim in self._names:
            return f"(?P={dim})"
        self._names.append(dim)
        return f"(?P<{dim}>[^/]+?)"

    def labels(self, name: str) -> Labels | None:
        """The labels in a path, or None if it does not fit."""
        name = _composed(name)
        forms = (name, re.sub(r"(?i)\.gz$", "", name)) if self._has_extension else (stem_of(name),)
        fit = next(filter(None, map(self._pattern.fullmatch, forms)), None)
        return fit and tuple(fit[dim] for dim in self.dims)


def default_labels(names: Sequence[str]) -> tuple[Labels, list[Labels]]:
    """The dims and each file's labels: the participant, and the trial if anyone has several."""
    owners, trials = _owners_and_trials(names)
    if not trials:
        return ("participant",), [(owner,) for owner in owners]
    dims, labels = ("participant", "trial"), list(zip(owners, trials, strict=True))
    _check_distinct(dims, labels, names)
    return dims, list(zip(owners, _numbered_if_sparse(owners, trials), strict=True))


def numbers_trials(names: Sequence[str]) -> bool:
    """Whether `default_labels` puts numbers in place of the trials' names."""
    owners, trials = _owners_and_trials(names)
    return bool(trials) and _numbered_if_sparse(owners, trials) != trials


def _owners_and_trials(names: Sequence[str]) -> tuple[list[str], list[str]]:
    parts = [stem_of(_composed(name)).partition("/") for name in names]
    owners = [owner for owner, _, _ in parts]
    if len(set(owners)) == len(owners):
        return owners, []
    return owners, _trial_names(owners, [rest or owner for owner, _, rest in parts])


def _numbered_if_sparse(owners: Sequence[Hashable], trials: Sequence[str]) -> Sequence[str]:
    """Trials by their names, or by numbers where the names would leave half of the grid empty."""
    if 2 * len(trials) > len(set(owners)) * len(set(trials)):
        return trials
    counts: Counter[Hashable] = Counter()
    numbers = [""] * len(trials)
    for k in sorted(range(len(trials)), key=lambda k: natural_key(trials[k])):
        counts[owners[k]] += 1
        numbers[k] = str(counts[owners[k]])
    return numbers


def with_parts(
    dims: Labels, labels: Sequence[Labels], parts: Sequence[str], kind: str
) -> tuple[Labels, list[Labels]]:
    """One more dim for the sheets or sweeps of files: "trial", or `kind` if there is one."""
    dim = next(name for name in ("trial", kind, "part", "file_part") if name not in dims)
    names = [part or "1" for part in parts]
    if not all(map(str.isdigit, names)):
        shorter = _trial_names([row[0] for row in labels], names)
        names = shorter if len(set(zip(labels, shorter, strict=True))) == len(names) else names
        names = list(_numbered_if_sparse(labels, names))
    return (*dims, dim), [(*row, name) for row, name in zip(labels, names, strict=True)]


def _trial_names(owners: Sequence[str], rests: Sequence[str]) -> list[str]:
    """Each path without its participant's label, unless that is there by chance (1/trial_1)."""
    shorter = [_without(owner, rest) for owner, rest in zip(owners, rests, strict=True)]
    rows, users = list(zip(owners, rests, shorter, strict=True)), Counter(rests)
    not_always = {owner for owner, rest, short in rows if short == rest}

    def meant(owner: str, rest: str) -> bool:
        sure = owner not in not_always or not owner.isdigit() or rest.startswith(owner)
        return sure and users[rest] == 1

    return [short if short and meant(owner, rest) else rest for owner, rest, short in rows]


def _without(owner: str, rest: str) -> str:
    return "/".join(filter(None, (_without_word(owner, part) for part in rest.split("/"))))


def _without_word(word: str, text: str) -> str:
    at = -1
    while (at := text.lower().find(word.lower(), at + 1)) >= 0:
        before, after = text[:at], text[at + len(word) :]
        runs_on = after[:1].isdigit() if word[-1].isdigit() else after[:1].isalnum()
        if not before[-1:].isalnum() and not runs_on:
            return (before + after.lstrip("_-. ")).rstrip("_-. ")
    return text


def axes_of(dims: Labels, labels: Sequence[Labels], names: Sequence[str]) -> dict[str, list[str]]:
    """The labels along each dim, in natural order."""
    _check_distinct(dims, labels, names)
    axes = {dim: sorted({row[k] for row in labels}, key=natural_key) for k, dim in enumerate(dims)}
    cells = math.prod(map(len, axes.values()))
    if cells > max(_SMALL_GRID, _SPARSEST * len(names)):
        sizes = " × ".join(f"{len(axis):,} {dim}" for dim, axis in axes.items())
        raise EmgError(
            f"{len(names):,} recordings would lie on a grid of {sizes}, nearly all of it empty. "
            "Give a layout= with * in place of the part that differs in every name."
        )
    return axes


def _check_distinct(dims: Labels, labels: Sequence[Labels], names: Sequence[str]) -> None:
    seen: dict[Labels, str] = {}
    for row, name in zip(labels, names, strict=True):
        if seen.setdefault(row, name) != name:
            place = ", ".join(f'{dim} "{label}"' for dim, label in zip(dims, row, strict=True))
            ending = name[len(stem_of(name)) :]
            match = "" if seen[row].endswith(ending) else f'"{ending.replace(".", "[.]")}$"'
            raise EmgError(
                f"{seen[row]} and {name} would both be {place}. Keep one with match={match}, "
                f"or tell them apart with a layout such as {_EXAMPLE}."
            )
