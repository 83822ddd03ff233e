"""From the measures of quality to words."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from emgxr import schema
from emgxr.errors import EmgError
from emgxr.record.wording import joined

Measures = Mapping[str, float]
# Below this rate most of the band of EMG is lost, and what is left is slow.
_SLOWEST_RAW = 150


class Context(NamedTuple):
    """What decides the words beside a channel's own measures."""

    names: tuple[str, ...]  # Of the measures that were taken.
    rate: float
    hum_removed: bool
    ecg_removed: bool


class Limit(NamedTuple):
    topic: str
    check: float
    bad: float
    wording: str


LIMITS = {
    "rectified": Limit(
        "rectified input", 0.5, np.inf, "the samples look rectified, or like an envelope"
    ),
    "missing": Limit("missing samples", 0.05, 0.5, "{share} of the samples are missing"),
    "flat": Limit("flat stretches", 0.01, 0.5, "{share} of the samples are in flat stretches"),
    "dropouts": Limit(
        "dropouts",
        0.01,
        0.25,
        "{share} of the samples are in short runs of zeros or of one value, as with lost packets",
    ),
    "clipped": Limit("clipping", 0.001, 0.05, "{share} of the samples are clipped"),
    "heartbeats": Limit(
        "heartbeats", 0.1, np.inf, "heartbeats hold {share} of the power above 20 Hz"
    ),
    "mains_share": Limit(
        "mains hum", 0.1, np.inf, "mains hum at {mains_freq:g} Hz holds {share} of the power"
    ),
    "harmonic_share": Limit(
        "mains harmonics",
        0.01,
        np.inf,
        "mains harmonics hold {share} of the power, most at {strongest} Hz",
    ),
    "line_share": Limit(
        "other spectral lines",
        0.001,
        np.inf,
        "a line at {line_freq:.5g} Hz stands {line_db:.0f} dB above its neighbours",
    ),
    "below_20hz": Limit(
        "power below 20 Hz", 0.3, np.inf, "{share} of the power is below 20 Hz, as with {slow}"
    ),
}


def _measures(context: Context, values: np.ndarray) -> Measures:
    """By name, with NaN for those that were not taken."""
    return defaultdict(lambda: np.nan, zip(context.names, values.tolist(), strict=True))


def verdict_of(context: Context, values: np.ndarray, error: str) -> str:
    """The verdict on one channel's measures, given why its recording could not be read, or ""."""
    m = _measures(context, values)
    if error:
        return "unreadable"
    if np.isnan(m["missing"]):
        return "absent"
    if m["missing"] == 1:
        return "empty"
    if any(m[name] > limit.bad for name, limit in LIMITS.items()):
        return "bad"
    return "check" if _findings(context, m) else "ok"


def reason_of(context: Context, values: np.ndarray, error: str) -> str:
    """The sentence that goes with `verdict_of`."""
    without_samples = {
        "unreadable": f"The recording could not be read: {error}",
        "absent": "There is no such recording, it was rejected, or it lies outside these times.",
        "empty": "The recording has no samples of this channel.",
    }
    if reason := without_samples.get(verdict_of(context, values, error)):
        return reason
    reason = "; ".join(_findings(context, _measures(context, values)))
    return reason and f"{reason[0].upper()}{reason[1:]}."


def _findings(context: Context, m: Measures) -> list[str]:
    """What is past its limit, the bad before the doubtful."""
    past = [name for name, limit in LIMITS.items() if m[name] > limit.check]
    past.sort(key=lambda name: not m[name] > LIMITS[name].bad)
    harmonics = [m[name] for name in ("harmonic_freq", "second_harmonic", "third_harmonic")]
    slow = "movement" if context.rate >= _SLOWEST_RAW else f"sampling at {context.rate:g} Hz"
    words = {
        "strongest": joined([f"{freq:g}" for freq in harmonics if freq > 0]),
        "slow": "an envelope" if "rectified" in past else slow,
    }
    found = []
    for name in past:
        remedy = _remedy(name, context, m)
        found.append(LIMITS[name].wording.format(share=_percent(m[name]), **words, **m))
        found[-1] += f" ({remedy})" if remedy else ""
    if m["flat"] == 1:
        found[past.index("flat")] = "the channel is flat"
    elif "below_20hz" in context.names and np.isnan(m["below_20hz"]):
        found.append("no frame both varies and is free of gaps, so the spectrum was not checked")
    return found


def _remedy(name: str, context: Context, m: Measures) -> str:
    """What can be done, unless it has been tried or cannot be done at this rate."""
    if name == "rectified":
        return "open such files with envelope=True, and do not clean them"
    if name == "heartbeats" and not context.ecg_removed:
        return "remove_ecg, or clean with ecg=True, removes them"
    if name not in ("mains_share", "harmonic_share") or m["mains_freq"] > 0.45 * context.rate:
        return ""
    if name == "mains_share" and context.hum_removed:
        return f"remove_hum left it; a notch at {m['mains_freq']:g} Hz takes it, with some EMG"
    if name == "mains_share":
        return "clean or remove_hum removes it"
    if context.hum_removed:
        return f"remove_hum left them; notch with harmonics={m['last_multiple']:g} takes them"
    return "clean removes them"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}"


def summary(quality: xr.Dataset) -> str:
    """One line on what `check_quality` flagged. A lazy result is computed first.

    >>> import emgxr
    >>> summary(emgxr.check_quality(emgxr.simulate()))
    'Quality: nothing flagged in 6 channels of 3 recordings.'
    """
    if not isinstance(quality, xr.Dataset) or "verdict" not in quality:
        raise EmgError('This has no "verdict". Pass the Dataset that check_quality returns.')
    quality = quality.compute()
    verdict = quality["verdict"].variable
    within = ["channel"] if "channel" in verdict.dims else []
    if "channel" not in quality.coords and "source" in quality.coords:  # It has another name.
        within = [str(dim) for dim in verdict.dims if dim not in (*quality["source"].dims, "epoch")]

    def recordings(*verdicts: str) -> int:
        among = xr.Variable(verdict.dims, np.isin(verdict.values, verdicts))
        return int(among.any(within).sum())

    n = Counter(verdict.values.ravel().tolist())
    flagged, judged = n["check"] + n["bad"], n["check"] + n["bad"] + n["ok"]
    everything = _some(recordings("ok", "check", "bad"), "recording")
    parts = [f"nothing flagged in {_some(judged, 'channel')} of {everything}"]
    if flagged:
        bad = f" ({n['bad']:,} bad)" if n["bad"] else ""
        parts = [
            f"{flagged:,} of {_some(judged, 'channel')} flagged{bad}, in "
            f"{recordings('check', 'bad'):,} of {everything}: {', '.join(_topics(quality))}"
        ]
    if n["empty"]:
        parts.append(f"{_some(n['empty'], 'channel')} without samples")
    if n["unreadable"]:
        parts.append(f"{_some(recordings('unreadable'), 'recording')} unreadable")
    return f"Quality: {'; '.join(parts)}."


def _topics(quality: xr.Dataset) -> list[str]:
    """Each cause with the number of its channels, the commonest first."""
    flagged = np.isin(quality["verdict"].values, ["check", "bad"])
    counts: Counter[str] = Counter()
    for name, limit in LIMITS.items():
        if name not in quality:  # A stored result may be older than the measure.
            continue
        past = flagged & (quality[name].values > limit.check)
        where = ""
        if name.endswith("_share") and past.any():
            freqs = Counter(quality[name.replace("share", "freq")].values[past].tolist())
            where = f" ({'most often ' * (len(freqs) > 1)}{freqs.most_common(1)[0][0]:.5g} Hz)"
        counts[f"{limit.topic}{where}"] = int(past.sum())
    unchecked = np.isnan(quality["below_20hz"].values) & (quality["flat"].values < 1)
    tried = (schema.steps_of(quality) or [{}])[-1].get("checks") != "samples"
    counts["no spectrum"] = int((flagged & unchecked).sum()) * tried
    return [f"{topic} in {count:,}" for topic, count in counts.most_common() if count]


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
