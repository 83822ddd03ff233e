"""Each step of a record, in words."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from emgxr.features.requests import requests

Step = Mapping[str, Any]
_MOST_NAMED = 8


def number(value: Any) -> str:
    return f"{float(value):.10g}".replace("-", "−")


def percent(share: float) -> str:
    """With enough digits that a few samples do not read as none."""
    digits = np.format_float_positional(100 * share, 2 if share < 0.1 else 3, False, False, "-")
    return f"{digits}%" if share else "none"


def _span(seconds: float) -> str:
    return f"{number(1000 * seconds)} ms" if 0 < seconds < 1 else f"{number(seconds)} s"


def _joined(items: Sequence[Any]) -> str:
    words = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _passes(step: Step) -> str:
    if step["causal"]:
        return "applied forwards only, and so causal"
    return "applied forwards and backwards for zero phase shift"


def _notch(step: Step) -> str:
    freqs = _joined([number(freq) for freq in _as_list(step["freq"])])
    harmonics = ""
    if step["harmonics"] > 1:
        harmonics = (
            f" and, with the same width, at the multiples up to {step['harmonics']} times that lay "
            "below half the sampling rate"
        )
    design = f"second-order IIR, Q = {number(step['q'])}, {_passes(step)}"
    return f"notch-filtered at {freqs} Hz{harmonics} ({design})"


def _butterworth(step: Step) -> str:
    kind = step["name"].replace("pass", "-pass")
    edges = (
        f"at {number(step['freq'])}"
        if "freq" in step
        else f"from {number(step['low'])} to {number(step['high'])}"
    )
    design = f"Butterworth, design order {step['order']}, {_passes(step)}"
    return f"{kind} filtered {edges} Hz ({design})"


def _rectify(step: Step) -> str:
    return "full-wave rectified" + " to give the envelope" * (step["on"] == "signal")


def _screen(step: Step) -> str:
    window = f"a centred window of {_span(step['window'])}"
    if step["method"] == "wiener":
        noise = _span(step["noise_window"])
        return f"screened with a Wiener filter over {window}, with noise estimated over {noise}"
    return (
        f"screened with a Hampel filter, which replaced each sample more than "
        f"{number(step['n_sigma'])} robust standard deviations (1.4826 × MAD) from the median of "
        f"{window} by that median"
    )


def _fill_gaps(step: Step) -> str:
    kind = {"pchip": "PCHIP", "spline": "cubic splines", "linear": "straight lines"}
    return f"interpolated with {kind[step['method']]} across gaps of up to {_span(step['max_gap'])}"


def _smooth(step: Step) -> str:
    kind = {
        "rms": "a moving root mean square",
        "boxcar": "a moving average of absolute values",
        "gauss": f"a Gaussian-weighted average (σ = {_span(step.get('sigma') or 0)}) of absolute "
        "values",
        "loess": "a tricube-weighted (LOESS) average of absolute values",
    }[step["method"]]
    made = " to give the envelope" * (step["on"] == "signal")
    return f"smoothed with {kind} over a centred window of {_span(step['window'])}{made}"


def _center(step: Step) -> str:
    return "centred by subtracting the mean of each channel in each recording"


def _whiten(step: Step) -> str:
    return (
        "whitened within each recording over its channels and any delayed copies (ZCA, with the "
        "covariance's eigenvalues raised to at least the mean of their smaller half)"
    )


def _baseline(step: Step) -> str:
    stretch = f"its own baseline from {number(step['start'])} to {number(step['stop'])} s"
    return {
        "subtract": f"corrected by subtracting the mean of {stretch}",
        "percent": f"expressed as a percentage of the mean of {stretch}",
        "zscore": f"expressed as z-scores, with the mean and standard deviation of {stretch}",
    }[step["method"]]


def _normalize(step: Step) -> str:
    reference = step["reference"]
    if isinstance(reference, int | float):
        return f"expressed as a percentage of the fixed value {number(reference)}"
    statistic = {"max": "maximum", "mean": "mean", "rms": "root mean square"}[step["method"]]
    source = _selection(reference) if isinstance(reference, Mapping) else "a separate reference"
    each = f"for each {_joined(step['per'])}" if step["per"] else "once for the whole study"
    source = source or "all the recordings"
    return f"expressed as a percentage of the {statistic} amplitude in {source}, taken {each}"


def _resample(step: Step) -> str:
    return (
        f"The recordings were resampled to {number(step['rate'])} Hz with an anti-aliasing "
        "windowed-sinc filter."
    )


def _extend(step: Step) -> str:
    return f"Each channel was extended with copies delayed by up to {step['r']} samples."


def _events(step: Step) -> str:
    labels = [label for label in dict.fromkeys(step["events"].get("label", ())) if label != ""]
    quoted = _joined([f'"{label}"' for label in labels])
    return f"events ({quoted})" if 0 < len(labels) <= _MOST_NAMED else "events"


def _epoch(step: Step) -> str:
    return (
        f"Epochs were cut from {number(step['start'])} to {number(step['stop'])} s relative to the "
        f"onsets of {_events(step)}."
    )


def _time_normalize(step: Step) -> str:
    same = f" with the same {_joined(step['by'])}" if step.get("by") else ""
    end = f"the next{same}" if step["until"] == "next" else "its end"
    return (
        f"Cycles, each from the onset of an event to {end}, were interpolated linearly to "
        f"{step['points']} points from 0 to 100%."
    )


def _welch(step: Step) -> str:
    return (
        f"Welch's method (Hann frames of {_span(step['segment'])}, 50% overlap, mean removed, "
        "frames with gaps of over 2.5 ms left out)"
    )


def _band(step: Step) -> str:
    band = step.get("band")
    return f" between {number(band[0])} and {number(band[1])} Hz" if band else ""


def _psd(step: Step) -> str:
    scaled = ", and divided by their peaks" * step["normalize"]
    return f"Power spectral densities of the signal were estimated by {_welch(step)}{scaled}."


def _fatigue(step: Step) -> str:
    return (
        "Fatigue was measured as the least-squares slope over time of the signal's median "
        f"frequency{_band(step)}, taken in consecutive windows of {_span(step['window'])} by "
        f"{_welch(step)}."
    )


def _spectral_outliers(step: Step) -> str:
    threshold, window = number(step["threshold"]), number(step["window"])
    rule = (
        f"{threshold} dB above the running median over {window} Hz, and more than chance gives"
        if step["method"] == "median"
        else f"{threshold} median residuals above a falling curve through the peaks of each "
        f"{window} Hz"
    )
    return (
        f"Spectra of the signal were estimated by {_welch(step)} and searched for narrow "
        f"lines{_band(step)}; a line was flagged if it stood more than {rule}."
    )


def _check_quality(step: Step) -> str:
    mains = f" at {number(step['mains'])} Hz" if step.get("mains") else ""
    return (
        "Each channel was checked for missing, flat and clipped samples, and its spectrum, by "
        f"{_welch(step)}, for mains hum{mains}, its harmonics, other lines and power below 20 Hz."
    )


# The options that shape a feature, with the features that read them.
_FEATURE_OPTIONS = {
    "twitch_freq": ("twitch", "slow and fast bins divided at {} Hz"),
    "rolloff_share": ("rolloff", "roll-off at a share of {}"),
    "flux_split": ("flux", "flux between the parts before and after {} of the length"),
    "bandwidth_order": ("bandwidth", "bandwidth of order {}"),
    "wamp_threshold": ("wamp", "a Willison threshold of {}"),
    "zc_threshold": ("zc", "a zero-crossing threshold of {}"),
    "ssc_threshold": ("ssc", "a slope-sign-change threshold of {}"),
    "ar_order": ("ar", "an autoregressive model of order {}"),
}


def _extract_features(step: Step) -> str:
    asked = requests(step["features"], step["on"], step.get("ar_order", 4))
    groups: dict[str, list[str]] = {}
    for request in asked:
        record, source = request.record(step["convention"]), f"the {request.variable}"
        if record.domain == "spectral":
            unrectified = "unrectified " * (step["on"] == "envelope")
            source = f"the spectrum of the {unrectified}signal{_band(step)}, by {_welch(step)}"
        groups.setdefault(source, []).append(record.long_name)
    texts = [
        f"From {source}, {f'{len(names)} features' if len(names) > _MOST_NAMED else _joined(names)}"
        f" {'was' if len(names) == 1 else 'were'} computed."
        for source, names in groups.items()
    ]
    if step.get("window"):
        size, hop = _span(step["window"]), _span(step["step"])
        texts.insert(0, f"Features were taken in windows of {size}, one every {hop}.")
    options = [
        wording.format(number(step[option]))
        for option, (prefix, wording) in _FEATURE_OPTIONS.items()
        if option in step and any(request.name.startswith(prefix) for request in asked)
    ]
    formulas = " (the formulas of EMGFlow 1.1.2)" * (step["convention"] == "emgflow")
    return (
        f'{" ".join(texts)} Features follow emgxr\'s "{step["convention"]}" convention{formulas}'
        f"{', with ' * bool(options)}{_joined(options)}."
    )


# What a waveform "was". `clean` is recorded as the steps that it is made of.
_PREDICATES: dict[str, Callable[[Step], str]] = {
    "notch": _notch,
    "bandpass": _butterworth,
    "highpass": _butterworth,
    "lowpass": _butterworth,
    "rectify": _rectify,
    "screen": _screen,
    "fill_gaps": _fill_gaps,
    "smooth": _smooth,
    "center": _center,
    "whiten": _whiten,
    "baseline": _baseline,
    "normalize": _normalize,
}
_SENTENCES: dict[str, Callable[[Step], str]] = {
    "resample": _resample,
    "extend": _extend,
    "epoch": _epoch,
    "time_normalize": _time_normalize,
    "psd": _psd,
    "extract_features": _extract_features,
    "fatigue": _fatigue,
    "spectral_outliers": _spectral_outliers,
    "check_quality": _check_quality,
}


def sentences(steps: Sequence[Step]) -> list[str]:
    """One text for each step."""
    texts = []
    for before, step in zip([{}, *steps], steps, strict=False):
        name = step["name"]
        if name in _SENTENCES:
            texts.append(_SENTENCES[name](step))
        elif name in _PREDICATES:
            texts.append(f"{_subject(before, step)} {_PREDICATES[name](step)}.")
        else:
            options = ", ".join(f"{k} = {v}" for k, v in step.items() if k != "name")
            texts.append(f'The step "{name}" was applied' + f" ({options})" * bool(options) + ".")
    return texts


def _subject(before: Step, step: Step) -> str:
    where, on = step.get("where"), step["on"]
    same_part = before.get("name") in _PREDICATES and before.get("where") == where
    if where:
        return f"{'There' if same_part else f'In {_selection(where)} only,'} the {on} was"
    return "It was then" if same_part and before["on"] == on else f"The {on} was"


def _selection(where: Mapping[str, Any]) -> str:
    """Such as "channel EMG_cor of participants 08 and 11"."""
    parts = []
    for name in sorted(where, key=lambda name: (name != "time", name != "channel")):
        labels = _as_list(where[name])
        if name == "source" and isinstance(where[name], str):
            parts.append(f'files whose path matches "{labels[0]}"')
        elif name == "time":
            parts.append(f"the stretch from {number(labels[0])} to {number(labels[1])} s")
        else:
            noun = ("file" if name == "source" else name) + "s" * (len(labels) != 1)
            parts.append(f"{noun} {_joined(labels)}" if labels else f"no {noun}")
    return " of ".join(parts)


def gap_rule(steps: Sequence[Step]) -> str:
    """How the steps that have a `min_segment` dealt with gaps."""
    lengths = [
        _span(one) for one in dict.fromkeys(s["min_segment"] for s in steps if "min_segment" in s)
    ]
    if not lengths:
        return ""
    shortest = " or ".join(lengths) + ", by step," * (len(lengths) > 1)
    return (
        f"Filters and moving windows skipped gaps shorter than {shortest} and stopped at longer "
        "ones; stretches of signal shorter than that were discarded."
    )
