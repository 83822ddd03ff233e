"""What a column's title says: its unit, and whether it is time, a counter or a mask."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from emgxr.formats.units import is_voltage

MASK = "mask_"
_LOOKALIKES = str.maketrans("（）［］\xa0", "()[] ")
_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        1.0: "s sec secs second seconds sek sekunden seg",
        1e-3: "ms msec msecs millis millisec millisecond milliseconds",
        1e-6: "us µs μs usec µsec μsec micros microsec microsecond microseconds",
        1e-9: "ns nsec nanos nanosecond nanoseconds",
        60.0: "min mins minute minutes",
    }.items()
    for spelling in spellings.split()
}
_UNIT = re.compile(
    r"[munµμ]?V|(?i:[muµμ]v|(?:milli|micro|[muµμ])?volts?|a\.?u\.?|counts?|adc|bits?|raw|lsb)"
    r"|[gG]|k?N|N[.·* ]?m{1,2}|m{1,2}[.·]N|kg|[cm]?m(?:/s(?:\^?2|²)?)?|(?:deg|°|rad)(?:/s(?:ec)?)?"
    r"|degrees?|°C|%(?: ?MVI?C)?|k?Pa|mmHg|cmH2O|[uµμ][ST]|bpm|k?Ohm|hh:mm:ss(?:\.\w+)?"
)
_BRACKETED = re.compile(r"(.*?)[\s_]*(?:\(([^()]+)\)|\[([^\[\]]+)\]|(?:[,/]| in )\s*([^\s,/]+))")
_SUFFIXED = re.compile(r".+[_ ]([muµμ]V|[mu]v)")
_TIME_WORDS = "time|times|timestamps?|datetime|zeit|zeitstempel|temps|tiempo|tempo|tijd|tid|czas"
_TIME = re.compile(rf"(?:elapsed)?(?:{_TIME_WORDS}|aika|время|时间|時間|時刻|시간|xvalue)")
_PERHAPS_TIME = re.compile(rf"\b(?:{_TIME_WORDS}|stamp|ts|clock|epoch|unix|elapsed|date|utc)\b")
_COUNTER = re.compile(
    r"(?:sub)?frames?|nseq|(?:sample|frame|packet|package|row|seq|sequence)"
    r"(?:index|idx|number|num|no|nr|count|counter|id)|counter|seq"
)
_PERHAPS_COUNTER = re.compile(
    r"|[inkx]|no|nr|id|idx|index|rows?|samples?|count|number|item|point|sequence|packet|unnamed\d+"
)


def seconds_in(unit: str | None) -> float | None:
    """The length of a unit of time. "µS" and "mS" alone among these are left to conductance."""
    return None if not unit or unit in ("uS", "µS", "μS") else _SECONDS.get(unit.lower())


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text) or seconds_in(text))


@lru_cache(maxsize=4096)
def name_and_unit(title: str) -> tuple[str, str | None]:
    """Part "EMG (mV)" into its two halves. Brackets round anything else belong to the name."""
    title = unicodedata.normalize("NFC", title).translate(_LOOKALIKES).strip()
    if len(title) > 300:
        return title, None
    if match := _BRACKETED.fullmatch(title):
        unit = (match[2] or match[3] or match[4]).strip()
        if is_unit(unit) and (not match[4] or is_voltage(unit) or _is_timing(match[1], unit)):
            return match[1], unit
    words = _words(title)
    if words and seconds_in(words[-1]) and _is_timing(" ".join(words[:-1]), words[-1]):
        return title, words[-1]
    match = _SUFFIXED.fullmatch(title)
    return title, match[1] if match else None


def _is_timing(name: str, unit: str) -> bool:
    words = " ".join(_words(name))
    return bool(seconds_in(unit) and (words in ("", "t", "x") or _PERHAPS_TIME.search(words)))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


@lru_cache(maxsize=4096)
def role_of(name: str, unit: str | None) -> str:
    """A role ends in "?" where the name is too common to settle it without the values."""
    if name.lower().startswith(MASK):
        return "mask"
    words = _words(name)
    bare = words[:-1] if words and seconds_in(words[-1]) else words
    key = "".join(bare)
    if _TIME.fullmatch(key) or (seconds_in(unit) and (key in ("t", "x") or "series" in words)):
        return "time"
    if key == "t" or seconds_in(unit) or _PERHAPS_TIME.search(" ".join(words)):
        return "time?"
    if _COUNTER.fullmatch(key):
        return "counter"
    return "counter?" if _PERHAPS_COUNTER.fullmatch(key) else "channel"


def keys(names: Sequence[str]) -> list[str]:
    """Names without their case, spaces and signs."""
    return [_key(name) for name in names]


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    return "".join(_words(name))


def unique(names: Sequence[str]) -> list[str]:
    """The second "EMG" becomes "EMG_2"."""
    taken, counts, result = set(names), dict.fromkeys(names, 0), []
    for name in names:
        counts[name] += 1
        while counts[name] > 1 and f"{name}_{counts[name]}" in taken:
            counts[name] += 1
        result.append(name if counts[name] == 1 else f"{name}_{counts[name]}")
        taken.add(result[-1])
    return result
