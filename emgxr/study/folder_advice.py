"""Telling the user when a folder may not have been understood, and what would open it rightly."""

import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from emgxr.errors import EmgError, listing
from emgxr.formats.channel_names import says_other
from emgxr.study.channels import SLOWEST_AMPLIFIER, is_named
from emgxr.study.entries import Entry
from emgxr.study.glimpses import glimpse_columns, pooled
from emgxr.study.judging import Key, key_of
from emgxr.study.layout import Layout, numbers_trials, stem_of
from emgxr.study.rates import as_text
from emgxr.study.suggestions import PERSON, first_labels, fitted, working_layout, working_match

_TASK = re.compile(
    r"(?i)(?<![a-z])(?:trial|essai|rep|repetition|mvi?c|block|session|task|gesture|exercise|static"
    r"|baseline|rest|walk|gait|run|jump|squat|stair|grip|fist|flex|exten|fatigue|isometric"
    r"|open|close|pinch|grasp|relax|wrist|thumb|index|pronation|supination)"
    r"(?:s|ing|ning|ion|sion)?(?![a-z])|\d ?(?:kg|%)"
)
_WRAPPER = re.compile(r"(?i)data|raw|emg|record|reading|signal|export|subjects|participants")
_GROUP = re.compile(r"(?i)ctr?l|con|controls?|pat|patients?|healthy|hc|young|old|(?:fe)?male|exp")
_MANY_TRIALS = 20


def about_labels(
    names: Sequence[str], folder: str, unmatched: Sequence[str], *, chosen: bool
) -> str | None:
    """A warning if the labels that paths give by default look wrong.

    `chosen` files were picked by the user, and `unmatched` ones must stay out under any new match.
    """
    owners = [stem_of(name).partition("/")[0] for name in names]
    flat = not any("/" in name for name in names)
    if flat and (message := _one_person_as_many(names, folder)):
        return message
    if not chosen and (strays := _strays(names, owners)):
        keep = [name for name, owner in zip(names, owners, strict=True) if owner not in strays]
        option = working_match(keep, [*set(names) - set(keep), *unmatched])
        return (
            f"{listing(strays)}: taken for participants, though named or placed unlike the others "
            f"({listing(dict.fromkeys(o for o in owners if o not in strays), 3)}). To leave "
            f"{'it' if len(strays) == 1 else 'them'} out, give {option}."
        )
    if not flat and (message := _folders_as_people(names, list(dict.fromkeys(owners)))):
        return message
    if not numbers_trials(names):
        return None
    layout = working_layout(names) or fitted("{participant}/**/{trial}", names)
    if layout and all(name.count("/") == 1 for name in names):
        layout = Layout(layout.template.replace("**/", ""))
    remedy = f"For labels from the names, give {_option(layout, names)}." if layout else ""
    return (
        "The participants share few file names, so their trials are numbered 1, 2, 3 in the order "
        'of those names, and one number may not be one task. The coord "source" has each file. '
        f"{remedy}"
    ).strip()


def _option(layout: Layout, names: Sequence[str]) -> str:
    """A layout, and what it makes of these files."""
    rows = [layout.labels(name) or () for name in names]
    sizes = (f"{len({row[k] for row in rows})} {dim}" for k, dim in enumerate(layout.dims))
    return f'layout="{layout.template}" ({" × ".join(sizes)})'


def _one_person_as_many(names: Sequence[str], folder: str) -> str | None:
    """Where a flat folder has several files for each person, or for only one."""
    stems = list(map(stem_of, names))
    people = [found[0].lower() for stem in stems if (found := PERSON.search(stem))]
    layout, doubt = None, "some seem to be of the same one"
    if len(people) == len(names) and 3 * len(set(people)) <= 2 * len(names):
        layout = working_layout(names) or fitted("{participant}_{trial}", names)
    elif not people and len(names) > 1:
        layout = working_layout(names) if len(names) >= 4 else None
        labels = first_labels(layout, names) if layout else set()
        if _are_one_persons(stems, folder, labels):
            layout = working_layout(names, people=False) or fitted("{trial}", names)
            doubt = "they look like one person's trials"
        elif len(labels) == len(names) or any(map(_GROUP.fullmatch, labels)):
            layout = None
    if not layout:
        return None
    return (
        f"Each of the {len(names)} files was taken for a participant, though {doubt} "
        f"({listing(stems, 3)}). If so, give {_option(layout, names)}."
    )


def _are_one_persons(stems: Sequence[str], folder: str, labels: set[str]) -> bool:
    """`labels` are the participants that a layout could find in these names."""
    tasks = sum(bool(_TASK.search(stem)) for stem in stems)
    return (
        bool(PERSON.fullmatch(posixpath.basename(folder.replace("\\", "/").rstrip("/"))))
        or (2 * tasks >= len(stems) >= 3 and (not labels or _tasks_differ(stems, labels)))
        or all(re.fullmatch(r"(?i)trial\W?_?\d+", stem) for stem in stems)
        or (len(stems) >= 3 and all(map(str.isdigit, stems)) and "0" in stems)
    )


def _tasks_differ(stems: Sequence[str], labels: set[str]) -> bool:
    """Whether what would be the participants are tasks, or a count of one: walk, run, trial1."""
    if any(map(_TASK.search, labels)):
        return True
    return all(map(str.isdigit, labels)) and all(_TASK.match(stem) for stem in stems)


def _strays(names: Sequence[str], owners: Sequence[str]) -> list[str]:
    """Files beside the participants' folders, and names without a number among numbered ones."""
    every = dict.fromkeys(owners)
    folders = {owner for owner, name in zip(owners, names, strict=True) if "/" in name}
    loose = [owner for owner in every if owner not in folders and not PERSON.fullmatch(owner)]
    if len(folders) >= 2 and loose and 2 * len(loose) < len(names):
        return loose + _oddly_named([owner for owner in every if owner in folders])
    return _oddly_named(list(every))


def _oddly_named(owners: Sequence[str]) -> list[str]:
    known = set(owners)
    shapes = Counter(re.sub(r"\d+", "#", owner) for owner in owners)
    usual, count = shapes.most_common(1)[0]

    def is_odd(owner: str) -> bool:
        if re.sub(r"\d+", "#", owner) == usual:
            return False
        copied = any(owner[: cut.start()] in known for cut in re.finditer(r"[-_ (.]", owner))
        return copied or not re.search(r"\d", owner)

    odd = list(filter(is_odd, owners))
    return odd if "#" in usual and count >= max(3, 2 * len(odd)) else []


def _folders_as_people(names: Sequence[str], owners: Sequence[str]) -> str | None:
    """Where the first folder is one for all the data, or for a task or a group."""
    if any(PERSON.search(owner) or owner.isdigit() for owner in owners):
        return None
    people = [found[0].lower() for name in names if (found := PERSON.search(name))]
    below = {name.split("/")[1] for name in names if "/" in name}
    if not people and 2 * sum(bool(_TASK.search(owner)) for owner in owners) >= len(owners) > 1:
        layout = working_layout(names, people=False) or fitted("{task}/**/{trial}", names)
        return _misnamed(owners, "these look like tasks", layout, names)
    wrapped = len(owners) == 1 and len(below) >= (2 if _WRAPPER.search(owners[0]) else _MANY_TRIALS)
    if not (wrapped or (len(people) == len(names) and len(set(people)) > 1)):
        return None
    others = ("*/{participant}/**/{trial}", "*/{participant}", "{task}/{participant}/**/{trial}")
    layout = working_layout(names) or next(filter(None, (fitted(t, names) for t in others)), None)
    return _misnamed(owners, "their names seem to come later in the paths", layout, names)


def _misnamed(
    owners: Sequence[str], doubt: str, layout: Layout | None, names: Sequence[str]
) -> str | None:
    if not layout:
        return None
    return (
        f"The participants were named after the first folders ({listing(owners, 3)}), though "
        f"{doubt}. If so, give {_option(layout, names)}."
    )


class _Kind(NamedTuple):
    """Channels of some recordings that are alike."""

    entries: list[Entry]
    names: list[str]
    rate: float
    raw: bool  # Its samples look like raw EMG.

    @property
    def files(self) -> list[str]:
        return list(dict.fromkeys(entry.file.name for entry in self.entries))

    @property
    def is_other(self) -> bool:
        return all(map(says_other, self.names))

    @property
    def samples(self) -> int:
        return sum(entry.channels[0].length for entry in self.entries)


def _likeliest(kinds: Sequence[_Kind]) -> _Kind:
    """The kind that is most like the EMG that the user is after."""
    most = max(kind.samples for kind in kinds)

    def likeness(kind: _Kind) -> tuple[float, ...]:
        named, fast = any(map(is_named, kind.names)), kind.rate >= SLOWEST_AMPLIFIER
        large = 20 * kind.samples >= most
        return not kind.is_other, large, kind.raw, named, fast, len(kind.entries), kind.rate

    return max(kinds, key=likeness)


def _kind(entries: list[Entry], rate: float | None = None) -> _Kind:
    first = entries[0]
    assert first.recording
    each = zip(first.picks, first.channels, first.rates, strict=True)
    own = {pick: c.name for pick, c, r in each if rate in (None, r.hertz)}
    rate = rate or max(r.hertz for r in first.rates)
    seen = glimpse_columns(first.recording, list(own)[:16], rate).values()
    return _Kind(entries, list(own.values()), rate, any(pooled([g]).is_raw for g in seen))


def _choosing(best: _Kind, entries: Sequence[Entry], unmatched: Sequence[str]) -> str:
    """The option that opens one kind by itself."""
    files, ids = best.files, set(map(id, best.entries))
    others = {entry.file.name for entry in entries if id(entry) not in ids}
    if others & set(files):
        sheets = dict.fromkeys(entry.part for entry in best.entries)
        return f'sheet="{next(iter(sheets))}"' if len(sheets) == 1 else "sheet="
    return working_match(files, [*others, *unmatched])


def mixed_rates(entries: Sequence[Entry], unmatched: Sequence[str]) -> EmgError:
    """The error for recordings that do not share a rate. Only like signals are to be resampled."""
    groups: dict[float, list[Entry]] = defaultdict(list)
    for entry in entries:
        for hertz in dict.fromkeys(rate.hertz for rate in entry.rates):
            groups[hertz].append(entry)
    order = sorted(groups, key=lambda rate: (-len(groups[rate]), -rate))
    kinds = [_kind(_less_sensors(groups[rate]), rate) for rate in order[:8]]
    best = _likeliest(kinds)
    within = sum(map(len, groups.values())) > sum(bool(entry.picks) for entry in entries)
    places = [
        f"{as_text(kind.rate)} Hz in {listing(kind.files, 4)}"
        + (f" ({listing(kind.names, 3)})" if within or set(kind.names) != set(best.names) else "")
        for kind in kinds
    ]
    more = f"; and {len(order) - 8} more rates" if len(order) > 8 else ""
    if within:
        quoted = ", ".join(f'"{name}"' for name in best.names)
        choice = f"channels=[{quoted}]" if len(best.names) <= 16 else "channels="
    else:
        choice = _choosing(best, entries, unmatched)
    if all(_are_alike(kind, best, within) for kind in kinds):
        fastest = as_text(max(kind.rate for kind in kinds))
        remedy = f"Bring them to one with resample={fastest}, or choose among them with {choice}."
    else:
        remedy = (
            "They do not all seem to be the same kind of signal. To open what is at "
            f"{as_text(best.rate)} Hz, give {choice}{', and keep others with aux=' * within}."
        )
    return EmgError(
        f"The recordings have different sampling rates: {'; '.join(places)}{more}. {remedy}"
    )


def _less_sensors(entries: list[Entry]) -> list[Entry]:
    """Files of force may share the rate of the EMG, and advice is to leave those out as well."""
    return [e for e in entries if not all(says_other(c.name) for c in e.channels)] or entries


def _are_alike(kind: _Kind, best: _Kind, within: bool) -> bool:
    numbered = all(map(str.isdigit, kind.names))
    same = len(kind.names) == len(best.names) if numbered else set(kind.names) & set(best.names)
    fast = within and min(kind.rate, best.rate) >= SLOWEST_AMPLIFIER
    return kind.raw == best.raw and kind.is_other == best.is_other and bool(same or fast)


def about_kinds(
    entries: Sequence[Entry], unmatched: Sequence[str], *, laid_out: bool
) -> tuple[str | None, list[str]]:
    """A warning if recordings fall into kinds that share no channel, or spell some differently.

    With it come the files that it advises to open, if it advises on that.
    """
    sets: dict[frozenset[Key], list[Entry]] = defaultdict(list)
    for entry in entries:
        sets[frozenset(key_of(entry, pick) for pick in entry.picks)].append(entry)
    families: list[tuple[frozenset[Key], list[Entry]]] = []
    for keys, alike in sets.items():
        kin = [family for family in families if family[0] & keys]
        families = [family for family in families if not family[0] & keys]
        members = [entry for family in kin for entry in family[1]] + alike
        families.append((keys.union(*(family[0] for family in kin)), members))
    owners = Counter(o for _, some in families for o in {entry.labels[0] for entry in some})
    each_has_several = max(owners.values()) > 1
    if not each_has_several and (message := _respelled(sets)):
        return message, []
    if len(families) == 1 or (laid_out and each_has_several):
        return None, []
    kinds = [_kind(some) for _, some in sorted(families, key=lambda f: -len(f[1]))[:8]]
    best = _likeliest(kinds)
    places = (f"{listing(kind.files, 2)} with {listing(kind.names, 4)}" for kind in kinds[:4])
    message = (
        f"The recordings are of {len(families)} kinds, with different channels: "
        f"{'; '.join(places)}. To open only those like {best.files[0]}, give "
        f"{_choosing(best, entries, unmatched)}."
    )
    return message, best.files


def _respelled(sets: Mapping[frozenset[Key], list[Entry]]) -> str | None:
    """As many channels everywhere, but under names that never meet in one file."""
    firsts = [some[0] for some in sorted(sets.values(), key=len, reverse=True)]
    lists = [[channel.name for channel in entry.channels] for entry in firsts]
    usual, mapping = lists[0], {name: name for name in lists[0]}
    if len(lists) < 2 or any(len(names) != len(usual) or names[0].isdigit() for names in lists):
        return None
    if any(all(map(says_other, names)) for names in lists):
        return None
    for names in lists[1:]:
        lacking = [name for name in usual if name not in names]
        folded = {name.casefold(): name for name in lacking}
        odd = [name for name in names if name not in usual]
        rest = iter(n for n in lacking if n.casefold() not in map(str.casefold, odd))
        mapping |= {name: folded.get(name.casefold()) or next(rest, name) for name in odd}
    pairs = [f'"{new}" and "{own}"' for own, new in mapping.items() if own != new]
    option = ", ".join(f'"{own}": "{new}"' for own, new in mapping.items())
    return (
        f"Channels {listing(pairs, 3)} are in different files, and are kept apart. If each pair "
        f"is one muscle, join them with channels={f'{{{option}}}' if len(mapping) <= 32 else ''}."
    )
