"""`emgxr recipe`: commented recipes to start from."""

from importlib import resources
from pathlib import Path

from emgxr.cli.messages import say
from emgxr.cli.options import Given
from emgxr.errors import EmgError, suggestion
from emgxr.storage.outputs import Place, check_replaceable, drafting

KINDS = ("event-related", "gait", "gesture", "evoked")


def recipe(given: Given) -> None:
    if (kind := given["kind"].lower()) not in KINDS:
        raise EmgError(f'There is no recipe for "{kind}". {suggestion(kind, KINDS)}')
    text = resources.files("emgxr.cli").joinpath("recipes", f"{kind}.toml").read_text("utf-8")
    if not given["output"]:
        say(text.rstrip())
        return
    place = Place.of(given["output"])
    if place.suffix != ".toml":
        raise EmgError(f"{place.shown}: a recipe is a TOML file. End the name with .toml.")
    check_replaceable(place, given["overwrite"])
    with drafting(place, given["overwrite"]) as draft:
        Path(draft).write_text(text, encoding="utf-8")
    say(f"Wrote {place.shown}. Edit it, then: emgxr run STUDY --recipe {place.name} -o table.csv")
