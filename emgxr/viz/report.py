"""A study's report: one page that needs nothing else, with what needs attention first."""

from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import emgxr
from emgxr import schema
from emgxr.chunks.computing import compute
from emgxr.errors import EmgError, check_flag, require
from emgxr.features.quality import check_quality, summary
from emgxr.record import methods, wording
from emgxr.record.operations import arranges, cleans, operation, prepares
from emgxr.record.recipes import checked, recorded, replay, without_none
from emgxr.storage.outputs import Place, check_replaceable, drafting
from emgxr.timeaxis import Labelled, sampling_rate
from emgxr.viz import labels, report_findings, report_html
from emgxr.viz.report_findings import FLAGGED, Recording

_MOST_RECORDINGS, _MOST_CHANNELS, _FEWEST_RECORDINGS = 10, 3, 2


@operation("Seeing", lazy=False, within="viz")
def write_report(
    study: xr.Dataset,
    result: Labelled,
    path: str | Path,
    *,
    quality: xr.Dataset | None = None,
    overwrite: bool = False,
) -> None:
    """Write one HTML file that works offline: a quality map, the worst recordings, and methods.

    `study` holds the raw recordings. `result` is the cube or cleaned study that was made from it,
    whose record of steps says what was done. `quality` is what `check_quality` gave for them, if
    that is at hand. The file appears in one move, and replaces another only with `overwrite`.

    >>> import emgxr, emgxr.viz, pathlib, tempfile
    >>> study = emgxr.simulate(participants=1, channels=1, duration=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     emgxr.viz.write_report(study, emgxr.clean(study, mains=50), f"{folder}/report.html")
    ...     "Butterworth" in pathlib.Path(folder, "report.html").read_text(encoding="utf-8")
    True
    """
    require("matplotlib", "viz", "A report")
    place = Place.of(path)
    if place.suffix not in (".html", ".htm"):
        raise EmgError(f"{place.shown}: a report is a web page. End the name with .html.")
    check_replaceable(place, check_flag("overwrite", overwrite))
    schema.check_study(study)
    if "steps" not in getattr(result, "attrs", ()):
        raise EmgError(
            f"result= is a {type(result).__name__} without a record of steps. Give the cube or "
            "the cleaned study, or the study itself if nothing was done to it."
        )
    page = _page(study, result, quality)
    try:
        with drafting(place, overwrite) as draft:
            # File names can hold bytes that are no text at all.
            Path(draft).write_text(page, encoding="utf-8", errors="backslashreplace")
    except EmgError:
        raise
    except OSError as error:
        raise EmgError(
            f"{place.shown} was not written ({error}). Check that the disk has room, and that you "
            "may write there."
        ) from error


def _page(study: xr.Dataset, result: Labelled, given: xr.Dataset | None) -> str:
    from emgxr.viz.report_trials import trials

    done = len(schema.steps_of(study))
    study, cleaned = _before_and_after(study, result)
    quality, shares = _measured(study, cleaned, result, given)
    recordings, channels = (
        report_findings.recordings_of(quality),
        report_findings.channels_of(quality),
    )
    ranked = report_findings.worst_first(recordings)
    any_flagged = any(one.among(*FLAGGED) for one in ranked)
    heading = "Worst recordings" if any_flagged else "Recordings nearest to a limit"
    parts = {
        "Quality map": report_html.quality_map(recordings, channels),
        heading: _worst(study, cleaned, quality, ranked, channels, done),
        "Trials": trials(cleaned, result),
        "Skipped files": report_html.skipped(recordings),
        "All flagged recordings": report_html.flagged(ranked, channels),
        "Methods": report_html.text(methods.paragraph(result, shares), "methods"),
    }
    lead = report_html.text(summary(quality), "lead") + report_html.text(_extent(study, recordings))
    return report_html.page(lead, parts, emgxr.__version__)


def _before_and_after(study: xr.Dataset, result: Labelled) -> tuple[xr.Dataset, xr.Dataset]:
    """The channels and times that were analysed, before and after the steps that clean them."""
    steps, done = recorded(result), recorded(study)
    if list(map(without_none, done)) != list(map(without_none, steps[: len(done)])):
        done = []
    preparing = checked(list(takewhile(prepares, steps[len(done) :])), "The result")
    raw = replay(study, list(filter(arranges, preparing)), "The result")
    return raw, replay(study, preparing, "The result") if any(map(cleans, preparing)) else raw


def _measured(
    study: xr.Dataset, cleaned: xr.Dataset, result: Labelled, quality: xr.Dataset | None
) -> tuple[xr.Dataset, str]:
    """The computed quality and the sentence on the share filled, from one pass at most."""
    repairs = methods.repairs(result)
    countable = bool(repairs) and methods.repairs(cleaned) == repairs and "valid" in cleaned
    counts = methods.counts(cleaned) if countable else None
    if quality is None:
        quality = check_quality(cleaned, raw=study, mains=methods.mains_of(cleaned))
    else:
        (quality,) = compute("Checking quality", _fitting(quality, study))
        if countable and repairs == ["filled"] and not (quality["missing"] > 0).any():
            return quality, methods.NONE_MISSING
    quality, counts = compute("Checking quality", quality, counts)
    if counts is None:
        return quality, methods.share_sentence(result)
    if "error" in quality.coords:
        counts = counts.where(quality["error"].variable == "")
    return quality, methods.counted_sentence(cleaned, counts)


def _fitting(quality: Any, study: xr.Dataset) -> xr.Dataset:
    if not isinstance(quality, xr.Dataset) or "verdict" not in quality:
        raise EmgError('quality= has no "verdict". Give what check_quality returns.')
    if set(quality["verdict"].dims) != set(study[schema.target(study)].dims) - {"time"}:
        raise EmgError(
            "quality= does not have the study's dims. Check whole recordings, before any epochs "
            "are cut, or leave it out."
        )
    return labels.aligned(quality, study[schema.target(study)], "quality")


def _worst(
    study: xr.Dataset,
    cleaned: xr.Dataset,
    quality: xr.Dataset,
    ranked: Sequence[Recording],
    channels: Sequence[str],
    done: int,
) -> str:
    from emgxr.viz.report_pictures import portraits

    flagged = [one for one in ranked if one.among(*FLAGGED)]
    shown = flagged[:_MOST_RECORDINGS] or ranked[:_FEWEST_RECORDINGS]
    if not shown:
        return ""
    chosen = [(one.among(*FLAGGED) or one.among("ok"))[:_MOST_CHANNELS] for one in shown]
    places = [
        one.place | ({"channel": k} if "channel" in study.dims else {})
        for one, some in zip(shown, chosen, strict=True)
        for k in some
    ]
    segment = (schema.steps_of(quality) or [{}])[-1].get("segment", 1.0)
    pictures = iter(portraits(study, None if cleaned is study else cleaned, places, segment))
    articles = [
        report_html.recording_with(one, channels, {k: next(pictures) for k in some})
        for one, some in zip(shown, chosen, strict=True)
    ]
    steps = [step["name"] for step in schema.steps_of(cleaned)[done:] if cleans(step)]
    notes = [
        f"The worst {len(shown)} of {len(flagged):,} flagged." * (len(flagged) > len(shown)),
        f"Drawn before and after these steps: {', '.join(steps)}." * bool(steps),
    ]
    return report_html.text(" ".join(filter(None, notes)), "note") + "".join(articles)


def _extent(study: xr.Dataset, recordings: Sequence[Recording]) -> str:
    present = [one for one in recordings if one.verdict != "absent"]
    counts = {
        "participant": len({one.participant for one in present}),
        "recording": len(present),
        "channel": study.sizes.get("channel", 1),
    }
    rate = sampling_rate(study)
    lengths = schema.lengths(study).values
    seconds = lengths[lengths > 0] / rate if lengths.any() else np.zeros(1)
    lasting = " to ".join(dict.fromkeys(f"{edge:.6g}" for edge in (seconds.min(), seconds.max())))
    return (
        f"{', '.join(f'{n:,} {noun}' + 's' * (n != 1) for noun, n in counts.items())}; "
        f"{lasting} s at {wording.number(rate)} Hz."
    )
