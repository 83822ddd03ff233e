"""The one declaration of each public function.

Recipes, the methods paragraph, the accessor, the API page, the lists of public names and the tests
of every function all follow from it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, Literal, TypeVar

import emgxr
from emgxr.schema import steps_of

Step = dict[str, Any]  # One entry of the record: "name" beside the function's options.
Wording = Callable[[Step], str]
Input = Literal["study", "result"]
F = TypeVar("F", bound=Callable[..., Any])

# The headings of the API page, in order.
SECTIONS = (
    "Loading and saving",
    "Steps",
    "Features and checks",
    "Experiments",
    "Motor units",
    "Seeing",
)
_DECLARED: dict[str, "Operation"] = {}


@dataclass(frozen=True)
class Operation:
    """What the package knows of a public function. `operation` explains the fields."""

    name: str
    function: Callable[..., Any]
    section: str
    takes: tuple[Input, ...] = ("study",)
    predicate: Wording | None = None
    sentence: Wording | None = None
    in_recipe: bool = False
    ends_recipe: bool = False
    cleans: bool = False
    repair: Wording | None = None
    lazy: bool = True
    former: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    outcome: Callable[[Any], str] | None = None
    arranges: bool = False


def operation(
    section: str,
    *,
    takes: tuple[Input, ...] = ("study",),
    predicate: Wording | None = None,
    sentence: Wording | None = None,
    outcome: Callable[[Any], str] | None = None,
    in_recipe: bool | None = None,
    ends_recipe: bool = False,
    cleans: bool = False,
    arranges: bool = False,
    repair: Wording | None = None,
    lazy: bool = True,
    former: Mapping[str, Mapping[str, Any]] | None = None,
    within: str | None = None,
) -> Callable[[F], F]:
    """Declare a public function, under a `section` of the API page.

    takes        What its first argument may be: a study, a result such as a cube, or neither
    predicate    From its step, the words that follow "The signal was" in the methods paragraph
    sentence     Whole sentences instead
    outcome      From the coords of the final result, a sentence on what the operation found
    in_recipe    Whether a recipe may call it. By default it may, if it has such words
    ends_recipe  It leaves no waveform, so only operations that take a result may follow
    cleans       It leaves whole recordings, with their own channels and unit
    arranges     It picks or pairs recordings, channels or times, and leaves them as raw as before
    repair       From its step, what it did to the samples that it marks in `valid`: "filled"
    lazy         It computes nothing
    former       For a release, the options that give its numbers, where defaults changed after it
    within       Its public namespace, such as "viz", if that is not `emgxr` itself
    """
    assert section in SECTIONS, section

    def declare(function: F) -> F:
        name = f"{within}.{function.__name__}" if within else function.__name__
        replayed = bool(predicate or sentence) if in_recipe is None else in_recipe
        _DECLARED[name] = Operation(
            *(name, function, section, takes, predicate, sentence, replayed, ends_recipe),
            *(cleans, repair, lazy, former or {}, outcome, arranges),
        )
        return function

    return declare


def public_names(*namespaces: str) -> list[str]:
    """The names in `emgxr`, and in those of the namespaces that it has, without loading them."""
    inner = [(space, getattr(emgxr, space).__all__) for space in namespaces if space in dir(emgxr)]
    return [*emgxr.__all__, *(f"{space}.{name}" for space, names in inner for name in names)]


def find(name: object) -> Operation | None:
    """The operation with a name. Only public names are looked up, since recipes supply them."""
    if not isinstance(name, str):
        return None
    if name not in _DECLARED and name in public_names(name.rpartition(".")[0]):
        attrgetter(name)(emgxr)
    return _DECLARED.get(name)


def declared(*namespaces: str) -> list[Operation]:
    """Every operation in `emgxr` and in the namespaces. That loads them all."""
    return [found for name in public_names(*namespaces) if (found := find(name))]


def cleans(step: Step) -> bool:
    found = find(step["name"])
    return bool(found and found.cleans)


def arranges(step: Step) -> bool:
    found = find(step["name"])
    return bool(found and found.arranges)


def prepares(step: Step) -> bool:
    """Whether a step comes before the analysis itself, which cuts, rescales or measures."""
    return cleans(step) or arranges(step)


def has_mask_from_files(ds: Any) -> bool:
    """Once a step has repaired samples, `valid` also marks values that are meant to be used."""
    done = (find(step["name"]) for step in steps_of(ds))
    return "valid" in ds.data_vars and not any(found and found.repair for found in done)


def ends_recipe(step: Step) -> bool:
    found = find(step["name"])
    return bool(found and found.ends_recipe)


def as_recorded(step: Step, release: str = "0") -> Step:
    """A step that `release` or a later one recorded, with the options that now give its numbers.

    A record holds every option, so one that it lacks did not exist yet.
    """
    found = find(step.get("name"))
    completed = dict(step)
    for last in sorted(found.former if found else (), key=_numbers):
        if found and _numbers(last) >= _numbers(release):
            completed |= {k: v for k, v in found.former[last].items() if k not in completed}
    return completed


def _numbers(release: str) -> list[int]:
    return [int(part) for part in release.split(".")]
