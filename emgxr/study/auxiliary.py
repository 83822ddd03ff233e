"""The columns that `aux` keeps beside the EMG: their units, and whether they hold codes."""

import json
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from emgxr.errors import EmgError, listing
from emgxr.formats.channel_names import says_codes
from emgxr.formats.recording import Channel
from emgxr.formats.units import factor, is_voltage, settle_units, tidy_unit
from emgxr.schema import natural_key
from emgxr.study.channels import check_found
from emgxr.study.entries import Entry
from emgxr.study.glimpses import MOST_LEVELS, Look, pooled
from emgxr.study.options import Names
from emgxr.study.rates import check_ratio

Attrs = dict[str, Any]


def settle_aux(
    entries: Sequence[Entry], wanted: Names, rate: float
) -> tuple[dict[str, Attrs], list[str]]:
    """The attrs of each variable, and warnings. Each entry learns how its own are converted."""
    if not wanted:
        return {}, []
    check_found("aux", wanted, (c.name for entry in entries for c in entry.every_channel))
    columns: dict[str, list[tuple[Entry, int]]] = defaultdict(list)
    for entry in entries:
        for k, aux in enumerate(entry.aux):
            check_ratio("sampling_rate", entry.rate_of(entry.every_channel[aux.pick]), rate)
            columns[aux.name].append((entry, k))
    variables, warnings = {}, []
    for name in dict.fromkeys(wanted.values()):
        variables[name], notices = _settle(name, columns[name])
        warnings += notices
        lacking = [e.file.name for e in entries if e.picks and all(a.name != name for a in e.aux)]
        if lacking:
            warnings.append(
                f'{listing(dict.fromkeys(lacking), 3)}: there is no "{name}" for aux=, so it is '
                "NaN there. If it has another name there, map both names to one."
            )
    return variables, warnings


def _settle(name: str, columns: list[tuple[Entry, int]]) -> tuple[Attrs, list[str]]:
    owned = [(entry, entry.every_channel[entry.aux[k].pick]) for entry, k in columns]
    units = settle_units((entry.file.name, name, tidy_unit(c.unit)) for entry, c in owned)
    labels = _labels(name, owned)
    code = {label: k for k, label in enumerate(labels)}
    for (entry, k), (_, channel) in zip(columns, owned, strict=True):
        scale = factor(tidy_unit(channel.unit), units.goals[name])
        aux = entry.aux[k]._replace(
            scale=scale, recode=tuple(code.get(_composed(label), 0) for label in channel.labels)
        )
        entry.aux = (*entry.aux[:k], aux, *entry.aux[k + 1 :])
    seen = [e.glimpses[e.aux[k].pick] for e, k in columns if e.aux[k].pick in e.glimpses]
    codes = labels or _holds_codes(name, [c for _, c in owned], pooled(seen) if seen else None)
    attrs = {"units": units.unit, "kind": "codes" if codes else "signal"}
    if labels:
        attrs["labels"] = json.dumps(labels, ensure_ascii=False)
    return attrs, units.warnings


def _labels(name: str, owned: list[tuple[Entry, Channel]]) -> list[str]:
    """One list of labels for all files. Code 0 is kept for a sample that has none."""
    worded = [entry for entry, channel in owned if any(channel.labels)]
    if worded and (numeric := [entry for entry, channel in owned if not channel.labels]):
        raise EmgError(
            f'aux=: "{name}" holds text in {worded[0].file.name}, and numbers in '
            f"{numeric[0].file.name}. Open each kind of file by itself with match=."
        )
    labels = {_composed(label) for _, channel in owned for label in channel.labels}
    return sorted(labels | {""}, key=natural_key) if worded else []


def _composed(label: str) -> str:
    return unicodedata.normalize("NFC", label)


def _holds_codes(name: str, channels: list[Channel], look: Look | None) -> bool:
    if stated := [channel.codes for channel in channels if channel.codes is not None]:
        return any(stated)
    unit = tidy_unit(channels[0].unit) if channels else None
    measured = unit is not None and not is_voltage(unit)  # Such as newtons, or degrees.
    named = says_codes(name) or any(says_codes(channel.name) for channel in channels)
    if look is None:
        return named and not measured
    if look.levels == 1:
        return named or not measured
    if look.levels == 2:
        return True
    if look.levels > MOST_LEVELS:
        return named and look.whole and look.is_stepped
    stepped = look.is_stepped and not measured and (look.whole or look.levels <= 8)
    return stepped or (named and look.whole)
