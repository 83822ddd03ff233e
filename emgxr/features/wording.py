"""How the methods paragraph words the features."""

from emgxr.features.gestures import NAMED, band_of, family_of
from emgxr.features.requests import Request, requests
from emgxr.kernels.waveform import Settings
from emgxr.record.operations import Step
from emgxr.record.wording import band_limits, joined, number, span, welch_method

_ENTROPY = "runs of {entropy_order} samples, tolerance {entropy_tolerance}"
_TWITCH = "slow and fast bands divided at {twitch_freq} Hz"
# The settings that shape a feature, as they follow its name.
_SETTINGS = {
    "twitch_ratio": _TWITCH,
    "twitch_index": _TWITCH,
    "twitch_slope_fast": _TWITCH,
    "twitch_slope_slow": _TWITCH,
    "rolloff": "at {rolloff_share} of the power",
    "flux": "between the parts before and after {flux_split} of the length",
    "bandwidth": "order {bandwidth_order}",
    "wamp": "threshold {wamp_threshold}",
    "zc": "threshold {zc_threshold}",
    "ssc": "threshold {ssc_threshold}",
    "ar": "model of order {ar_order}",
    "cc": "from an autoregressive model of order {ar_order}",
    "sampen": f"{_ENTROPY} SD",
    "fuzzyen": f"{_ENTROPY} on z-scores",
    "mavslp": "{mavslp_parts} parts",
    "wavelet_energy": "{wavelet} wavelet, depth {wavelet_levels}",
}
_PLURALS = {
    "ar": "autoregressive coefficients",
    "cc": "cepstral coefficients",
    "tdpsd": "time-domain power spectrum descriptors",
    "mavslp": "slopes of the mean absolute value",
    "wavelet_energy": "wavelet energies",
}


def feature_words(step: Step) -> str:
    settings = Settings(**{k: step[k] for k in Settings._fields if step.get(k) is not None})
    asked = requests(step["features"], step.get("on"), settings)
    groups: dict[str, list[Request]] = {}
    for request in asked:
        groups.setdefault(_source(request, step), []).append(request)
    values = {k: number(v) for k, v in step.items() if isinstance(v, int | float)}
    texts = []
    for source, some in groups.items():
        names = _names(some, values | {"wavelet": settings.wavelet})
        several = len(some) > 1 or some[0].name in ("zc", "ssc")
        texts.append(f"The {joined(names)} {'were' if several else 'was'} computed from {source}.")
    if step["convention"] == "emgflow" and any(r.record("standard").emgflow for r in asked):
        texts.append('Formulas were those of EMGFlow 1.1.2 (the "emgflow" convention).')
    return " ".join(filter(None, [_stretches(step), *texts]))


def window_words(step: Step) -> str:
    """Such as "windows of 200 ms, one every 50 ms"."""
    if step["step"] == step["window"]:
        return f"consecutive windows of {span(step['window'])}"
    return f"windows of {span(step['window'])}, one every {span(step['step'])}"


def _stretches(step: Step) -> str:
    if step.get("window"):
        return f"Features were taken in {window_words(step)}."
    if not (phases := step.get("phases")):
        return ""
    if isinstance(phases, dict):
        phases = [f"{name} ({number(a)} to {number(b)}%)" for name, (a, b) in phases.items()]
    return f"Features were taken in each cycle for {joined(phases)}."


def _source(request: Request, step: Step) -> str:
    record = request.record(step["convention"])
    unrectified = "unrectified " * (step.get("on") != "signal")
    if record.domain == "time" or record.needs == "spectral_missing":
        return "the envelope" if request.variable == "envelope" else f"the {unrectified}signal"
    limits = "" if record.needs == "band_powers" else band_limits(step)
    framed = step | {"segment": min(step["segment"], step.get("window") or step["segment"])}
    return f"the spectrum of the {unrectified}signal{limits}, by {welch_method(framed)}"


def _names(asked: list[Request], values: dict[str, str]) -> list[str]:
    """Each feature or family by name. A setting is given once, and a threshold of 0 not at all."""
    families: dict[str, list[Request]] = {}
    for request in asked:
        families.setdefault(family_of(request.name), []).append(request)
    names, said = [], {"threshold 0"}
    for family, some in families.items():
        name = some[0].record("standard").long_name
        if family == "band_power":
            edges = (band_of(request.name) for request in some)
            name = f"power in {joined([f'{number(a)}–{number(b)}' for a, b in edges])} Hz"
        elif len(some) > 1:
            name = _PLURALS.get(family, NAMED[family].long_name)
        setting = _SETTINGS.get(family, "").format(**values)
        names.append(f"{name} ({setting})" if setting and setting not in said else name)
        said |= {setting} if family.startswith("twitch") else set()
    return names
