"""What the columns of a table of events are called. Each list has the likeliest name first."""

import re

from emgxr.formats.text.column_titles import seconds_in

Names = tuple[str, ...]

ONSET_NAMES: Names = ("onset", "onsets", "onset_time", "event_onset", "event_time", "start_time")
ONSET_NAMES += ("start", "begin", "touchdown", "touch_down", "heel_strike", "heelstrike")
ONSET_NAMES += ("foot_strike", "initial_contact", "time", "timestamp")
DURATION_NAMES = ("duration", "durations", "event_duration", "dur")
OFFSET_NAMES: Names = ("offset", "offset_time", "end_time", "stop_time", "liftoff", "lift_off")
OFFSET_NAMES += ("toe_off", "toeoff", "foot_off", "end", "stop")
LABEL_NAMES: Names = ("label", "trial_type", "condition", "event", "event_type", "event_name")
LABEL_NAMES += ("marker", "description", "annotation", "type", "trigger", "value", "code", "name")
LABEL_NAMES += ("comment",)
PARTICIPANT_NAMES = ("participant", "participant_id", "subject", "subject_id", "subj", "sub", "ppt")
RECORDING_NAMES = ("trial", "session", "task", "acquisition", "run", "recording")
PLACE_NAMES = ("participant", *RECORDING_NAMES, "source", "channel")
KNOWN_NAMES = {*ONSET_NAMES, *DURATION_NAMES, *OFFSET_NAMES, *LABEL_NAMES}
KNOWN_NAMES |= {*PARTICIPANT_NAMES, *RECORDING_NAMES, "channel"}
_TIMES = {*ONSET_NAMES, *DURATION_NAMES, *OFFSET_NAMES}
COUNTS = ("sample", "samples", "frame", "frames")


def simple_name(name: str) -> str:
    """A column's name in lower case, with "_" between its words: "ParticipantID" has two."""
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def time_title(title: str) -> tuple[str, str | None]:
    """A column's simple name, and the unit in a title such as "Onset (ms)" or "onset_ms"."""
    name = simple_name(title[:300])
    bracketed = re.fullmatch(r"(.*?)[(\[]([^()\[\]]+)[)\]]", title[:300].strip())
    if bracketed and simple_name(bracketed[1]) in _TIMES:
        return simple_name(bracketed[1]), bracketed[2].strip()
    stem, _, unit = name.rpartition("_")
    stem = stem.removesuffix("_in")
    return (stem, unit) if stem in _TIMES and (seconds_in(unit) or unit in COUNTS) else (name, None)
