"""What the name of a channel says about it."""

import re
import unicodedata
from functools import lru_cache

# Beginnings of the words in muscles' names, in Latin and as labs shorten or translate them.
_MUSCLE_STEMS = """
    abdomin abduct adduct anconeus auricular bicep bizep brachi buccinat calf carpi coraco corr
    delt depress diaphragm digastr digit erect extens femor fibular flex forearm frontal gas gemel
    genio glut gracil hallu hamstr hyoid hypothenar iliac iliocost iliops infrasp intercost
    inteross isquio labii latiss levat longiss lumbric mass mental multif muscl muscol muscul
    muskel mylo nasal obliq obtur ocul oppon orbic palmar parasp pect peron pirif plantaris
    platysm pollic poplit procer pronat psoas pteryg quad rect rhomb risor sartor scalen semimem
    semisp semiten serrat sole sphinct spinae splen sterno submental subscap supinat suprahy
    suprasp temporal tensor teres thenar tib trap tricep trizep vast zyg
"""
_MUSCLE_WORDS = """
    ad add adm apb apl bb bf bfl bflh bfsh bic br cor cs da dm dp ecr ecrb ecrl ecu ed edc edl ehl
    eo es fcr fcu fdi fdl fdp fds fhl fpb fpl fro ga gl gm gmax gmed ham hams io lat lats ld lg lt
    md mf mg mh mt oo ooc oor orb pb pd pl pm pt ra rec rf sa sar scm sm sol st ta tb tfl tra tri
    ut vas vi vl vm vmo zm
"""
_MUSCLE = re.compile(
    rf"[lr]?(?:(?:{'|'.join(_MUSCLE_STEMS.split())})[a-z]*|(?:{'|'.join(_MUSCLE_WORDS.split())})[lr]?)"
)
# Such words as "mag", "temp" and "pos" are absent: they also shorten magnus, temporalis, posterior.
_OTHER = re.compile(
    r"acc[xyz]?|accel[a-z]*|gyr[a-z]*|magnetom[a-z]*|mag[xyz]|quat[a-z]*|orientation|imu"
    r"|angles?|gonio[a-z]*|velocity|position|roll|pitch|yaw"
    r"|forces?|forceplate|plate|torque|moment|grf|cop[xyz]?|[fm][xyz]|amti|kistler|bertec|pressure"
    r"|ecg|ekg|eeg|[hv]?eog|eda|gsr|ppg|pulse|respiration|temperature|impedance|battery"
    r"|trig|triggers?|ttl|sync|synchro[a-z]*|markers?|events?|status|labels?|stim|stimulus"
    r"|switch|footswitch"
)
# An EMG system that includes motion sensors puts these in the names of its EMG channels too.
_ALSO_ON_EMG = {"imu", "switch", "plate"}


@lru_cache(maxsize=4096)
def _words(name: str) -> tuple[str, ...]:
    """The words of a name, split at every change of case, and also left whole: RBicep, eMG."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    split = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", plain)
    return tuple(word.lower() for word in (*split, *re.findall(r"[A-Za-z]+", plain)))


def says_emg(name: str) -> bool:
    """Whether a name holds EMG, or EXG as general-purpose amplifiers call their inputs."""
    return any(mark in name.lower() for mark in ("emg", "exg", "electromyo", "эмг", "肌电", "筋電"))


def says_muscle(name: str) -> bool:
    return any(map(_MUSCLE.fullmatch, _words(name)))


def says_other(name: str) -> bool:
    """Whether a name tells of another kind of sensor, or of a marker."""
    words = _words(name)
    if "mag" in words and {"x", "y", "z"} & set(words):
        return True
    if re.fullmatch(r"(?i)[fm]\d{1,2}[xyz]", name):  # A force plate's, as in F1X.
        return True
    found = {word for word in words if _OTHER.fullmatch(word)}
    return bool(found - _ALSO_ON_EMG if says_emg(name) else found)
