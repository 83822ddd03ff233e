"""From the measures of quality to words."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from emgxr.errors import EmgError
from emgxr.kernels import noise_shares

COLUMNS = ("missing", "flat", "clipped", *noise_shares.MEASURES)
Measures = Mapping[str, float]


class Limit(NamedTuple):
    topic: str
    check: float
    bad: float
    wording: str


LIMITS = {
    "missing": Limit("missing samples", 0.05, 0.5, "{share} of the samples are missing"),
    "flat": Limit("flat stretches", 0.01, 0.5, "{share} of the samples are in flat stretches"),
    "clipped": Limit("clipping", 0.001, 0.05, "{share} of the samples are clipped"),
    "mains_share": Limit(
        "mains hum", 0.1, np.inf, "mains hum at {mains_freq:g} Hz holds {share} of the power"
    ),
    "harmonic_share": Limit(
        "mains harmonics",
        0.01,
        np.inf,
        "mains harmonics hold {share} of the power, most at {strongest} Hz "
        "(notch with harmonics={last_multiple:g} removes them)",
    ),
    "line_share": Limit(
        "other spectral lines",
        0.001,
        np.inf,
        "a line at {line_freq:.5g} Hz stands {line_db:.0f} dB above its neighbours",
    ),
    "below_20hz": Limit(
        "power below 20 Hz", 0.3, np.inf, "{share} of the power is below 20 Hz, as with movement"
    ),
}


def verdict_of(values: np.ndarray, error: str) -> str:
    """The verdict on one channel's `COLUMNS`, given why its recording could not be read, or ""."""
    m = dict(zip(COLUMNS, values.tolist(), strict=True))
    if error:
        return "unreadable"
    if np.isnan(m["missing"]):
        return "absent"
    if m["missing"] == 1:
        return "empty"
    if any(m[name] > limit.bad for name, limit in LIMITS.items()):
        return "bad"
    return "check" if _findings(m) else "ok"


def reason_of(values: np.ndarray, error: str) -> str:
    """The sentence that goes with `verdict_of`."""
    without_samples = {
        "unreadable": f"The recording could not be read: {error}",
        "absent": "There is no such recording, or none of it lies in this stretch of time.",
        "empty": "The recording has no samples of this channel.",
    }
    if reason := without_samples.get(verdict_of(values, error)):
        return reason
    reason = "; ".join(_findings(dict(zip(COLUMNS, values.tolist(), strict=True))))
    return reason and f"{reason[0].upper()}{reason[1:]}."


def _findings(m: Measures) -> list[str]:
    """What is past its limit, the bad before the doubtful."""
    past = [name for name, limit in LIMITS.items() if m[name] > limit.check]
    past.sort(key=lambda name: not m[name] > LIMITS[name].bad)
    harmonics = [m[name] for name in ("harmonic_freq", "second_harmonic", "third_harmonic")]
    strongest = _joined([f"{freq:g}" for freq in harmonics if freq > 0])
    found = [
        LIMITS[name].wording.format(share=_percent(m[name]), strongest=strongest, **m)
        for name in past
    ]
    if m["flat"] == 1:
        found[past.index("flat")] = "the channel is flat"
    elif np.isnan(m["below_20hz"]):
        found.append("no frame both varies and is free of gaps, so the spectrum was not checked")
    return found


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}"


def _joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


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

    def recordings(*verdicts: str) -> int:
        among = xr.Variable(verdict.dims, np.isin(verdict.values, verdicts))
        return int((among.any("channel") if "channel" in among.dims else among).sum())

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
        past = flagged & (quality[name].values > limit.check)
        where = ""
        if name.endswith("_share") and past.any():
            freqs = Counter(quality[name.replace("share", "freq")].values[past].tolist())
            where = f" ({'most often ' * (len(freqs) > 1)}{freqs.most_common(1)[0][0]:.5g} Hz)"
        counts[f"{limit.topic}{where}"] = int(past.sum())
    unchecked = np.isnan(quality["below_20hz"].values) & (quality["flat"].values < 1)
    counts["no spectrum"] = int((flagged & unchecked).sum())
    return [f"{topic} in {count:,}" for topic, count in counts.most_common() if count]


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
