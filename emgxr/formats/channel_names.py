"""What the name of a channel says about it."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache

# Beginnings of the words in muscles' names, in Latin and as labs shorten or translate them.
# A word that only follows another of these, such as carpi or femoris, is not needed.
_MUSCLE_STEMS = """
    abdomin abduct adduct anconeus auricular bicep bizep brachi buccinat calf corr delt depress
    diaphragm digastr erect extens fibular flex forearm frontal gas gemel glut gracil hamstr hyoid
    hypothenar iliac iliocost iliops infrasp intercost inteross isquio latiss levat longiss lumbric
    mass mental multif muscl muscol muscul muskel nasalis obliq obtur oppon orbic palmar parasp
    pect peron pirif plantaris platysm poplit procer pronat psoas pteryg quad rect rhomb risor
    sartor scalen semimem semisp semiten serrat sole sphinct splen sterno submental subscap supinat
    suprahy suprasp temporal tensor teres thenar tib trap tricep trizep vast zyg
"""
_MUSCLE_WORDS = """
    ad add adm apb apl bb bf bfl bflh bfsh bic br cor cs da dm dp ecr ecrb ecrl ecu ed edc edl ehl
    eo es fcr fcu fdi fdl fdp fds fhl fpb fpl fro ga gl gm gmax gmed ham hams io lat lats ld lg lt
    md mf mg mh mt oo ooc oor orb pb pd pl pm pt ra rec rf sa sar scm sm so sol st ta tb tfl tra tri
    ut vas vi vl vm vmo zm
"""
_MUSCLE = re.compile(
    r"(?!delta$|correct|rectif)"
    rf"[lr]?(?:(?:{'|'.join(_MUSCLE_STEMS.split())})[a-z]*|(?:{'|'.join(_MUSCLE_WORDS.split())})[lr]?)"
)
# Such words as "mag", "temp" and "pos" are absent: they also shorten magnus, temporalis, posterior.
# Nor is "grf" there by itself, which in French is the gluteus maximus.
_CODES = (
    r"trig|triggers?|ttl|sync|synchro[a-z]*|markers?|events?|status|labels?|class|gestures?"
    r"|stim|(?:re)?stimulus|switch|footswitch|(?:re)?repetition"
)
_OTHER = re.compile(
    r"acc[xyz]?|accel[a-z]*|gyr[a-z]*|gy[xyz]|magnetom[a-z]*|mag[xyz]|quat[a-z]*|orientation|imu"
    r"|angles?|gonio[a-z]*|velocity|position|roll|pitch|yaw|dynamo[a-z]*|kinematics?"
    r"|forces?|forceplate|plate|torque|moment|grf[xyz]|cop[xyz]?|[fm][xyz]|amti|kistler|bertec"
    r"|ecg|ekg|eeg|[hv]?eog|eda|gsr|ppg|pulse|resp|respiration|airflow|s[ap]o|pressure"
    r"|temperature|impedance|battery|v?batt?|rssi|rate|samplerate"
)
# Inputs that were left as they came, and the places of EEG electrodes.
_SPARE = re.compile(
    r"(?i)\W*(?:aux|analog|ch|channel|input|misc|other|not used|unused|a|ai|ain|dc|ref|[lr]oc)?"
    r"[\W\d_]*|(?:fp|af|f|fc|ft|c|cp|t|tp|p|po|o|a|m|e)(?:z|\d{1,2})(?:\W.*)?"
)
# An EMG system that includes motion sensors puts these in the names of its EMG channels too.
_ALSO_ON_EMG = {"imu", "switch", "plate", "resp"}


@lru_cache(maxsize=4096)
def _words(name: str) -> tuple[str, ...]:
    """The words of a name, split at every change of case, and also left whole: RBicep, eMG."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    split = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", plain)
    return tuple(word.lower() for word in (*split, *re.findall(r"[A-Za-z]+", plain)))


@lru_cache(maxsize=4096)
def says_emg(name: str) -> bool:
    """Whether a name holds EMG, or EXG as general-purpose amplifiers call their inputs."""
    return any(mark in name.lower() for mark in ("emg", "exg", "electromyo", "эмг", "肌电", "筋電"))


@lru_cache(maxsize=4096)
def says_muscle(name: str) -> bool:
    return any(map(_MUSCLE.fullmatch, _words(name)))


def says_codes(name: str) -> bool:
    return any(re.fullmatch(_CODES, word) for word in _words(name))


def says_spare(name: str) -> bool:
    return bool(_SPARE.fullmatch(name))


def axes_among(names: Iterable[str]) -> set[str]:
    """The names that come in threes with x, y and z, as a sensor's axes do in any language."""
    alike: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name in names:
        for axis in () if says_emg(name) else re.finditer("[xyzXYZ]", name):
            alike[name[: axis.start()], name[axis.end() :]].append(name)
    return {name for three in alike.values() if len(three) == 3 for name in three}


@lru_cache(maxsize=4096)
def says_other(name: str) -> bool:
    """Whether a name tells of another kind of sensor, or of a marker."""
    codes = {word for word in _words(name) if re.fullmatch(_CODES, word)}
    return says_sensor(name) or bool(codes - _ALSO_ON_EMG if says_emg(name) else codes)


@lru_cache(maxsize=4096)
def says_sensor(name: str) -> bool:
    words = _words(name)
    if {"mag", "grf"} & set(words) and {"x", "y", "z", "vx", "vy", "vz", "vertical"} & set(words):
        return True
    # A force plate's, as in F1X, or a motion sensor's, as in ax and gz.
    if re.fullmatch(r"(?i)(?:[fm]\d{1,2}|[ag]_?)[xyz]", name):
        return True
    found = {word for word in words if _OTHER.fullmatch(word)}
    return bool(found - _ALSO_ON_EMG if says_emg(name) else found)
