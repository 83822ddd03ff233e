"""The `emgxr` command. Each command loads its libraries only when it runs."""

import atexit
import gc
import inspect
from importlib import import_module
from typing import Annotated, Any

import typer
from typer import Option

import emgxr
from emgxr.cli import options as o
from emgxr.cli.messages import reporting

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def main() -> None:
    # Imports make a million objects that are never garbage, and collecting costs a fifth of a run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # On Windows the arguments would be expanded as file patterns, those of --match included.
    app(prog_name="emgxr", windows_expand_args=False)


def _version(asked: bool) -> None:
    if asked:
        print(f"emgxr {emgxr.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """From a folder of EMG recordings to a table of results. Try: emgxr demo"""


def _command(place: str, purpose: str, example: str, *groups: o.Flags) -> None:
    """Add a command, whose body is the function at `place` and takes its flags as a dict."""
    module, name = place.split(".")

    def call(**given: Any) -> None:
        with reporting():
            getattr(import_module(f"{__name__}.{module}"), name)(given)

    flags = [flag for group in groups for flag in group]
    call.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    call.__annotations__ = {flag.name: flag.annotation for flag in flags}
    # The \b keeps the example on one line.
    text = f"{purpose}\n\n\b\nExample: emgxr {name} {example}".rstrip()
    app.command(name, help=text, short_help=purpose)(call)


_command(
    "commands.run",
    "Clean a study and save its features, or do what a recipe says.",
    "data/raw -o features.csv --report",
    o.STUDY,
    o.output("Where to write: a .csv, .xlsx or .parquet table, or a .zarr or .nc store."),
    *(o.RECIPE, o.OPENING, o.SKIP_BAD, o.CLEANING, o.EXPERIMENT, o.FEATURES),
    o.switch("report", "Also write a report, named as OUT but ending in .html."),
    *(o.RESUME, o.COMPUTING),
)
_command(
    "commands.info",
    "Show what a study holds, and how its files were understood.",
    "data/raw",
    *(o.STUDY, o.OPENING, o.SKIP_BAD),
    o.flag("recipe", str, "FILE", "Open the study as this recipe says."),
)
_command(
    "commands.view",
    "Look at the recordings in a browser, and mark what is bad.",
    "data/raw --aux Trigger --events Trigger",
    *(o.STUDY, o.OPENING, o.SKIP_BAD),
    o.flag("recipe", str, "FILE", "Go on from the marks and settings in this recipe."),
    o.flag(
        "events", str, "FILE", "A table of events, or triggers in --aux.  [default: the files' own]"
    ),
    o.flag("port", int, "N", "The port on 127.0.0.1.  [default: a free one]", min=0, max=65535),
    o.on_unless_off("browser", "Open the page in a browser."),
)
_command(
    "commands.report",
    "Write a page on a study's quality, with a methods paragraph.",
    "data/raw -o report.html",
    o.STUDY,
    o.output("Where to write: an .html file."),
    *(o.RECIPE, o.OPENING, o.CLEANING),
    o.on_unless_off("skip_bad", "List unreadable files instead of stopping."),
    o.COMPUTING,
)
_command(
    "templates.recipe",
    "Write a recipe to edit: a whole analysis as a text file.",
    "event-related -o study.toml",
    o.argument("kind", "KIND", "event-related, gait, gesture or evoked."),
    o.output("Where to write: a .toml file.  [default: the screen]", "FILE", None),
    o.OVERWRITE,
)
_command(
    "commands.export",
    "Write a file for each recording, for other programs.",
    "data/raw -o shared --format edf",
    o.STUDY,
    o.output("The folder to write.", "FOLDER"),
    o.flag("format", str, "NAME", "csv, sto (OpenSim), edf or bids.  [default: csv]"),
    o.flag("events", str, "FILE", "Events to write into edf or bids."),
    *(o.RECIPE, o.OPENING, o.SKIP_BAD, o.COMPUTING),
)
_command(
    "decompose.decompose",
    "Find the motor units in raw high-density EMG.",
    "data/raw -o units.zarr --table units.csv",
    o.STUDY,
    o.output("Where to write: a .zarr or .nc store."),
    o.flag(
        "table", str, "FILE", "Also write each unit's thresholds, rates and quality as a table."
    ),
    *(o.OPENING, o.SKIP_BAD, o.MAINS),
    o.flag("band", o.Span, "LOW HIGH", "The frequencies to keep, in hertz.  [default: 20 500]"),
    o.flag("stretch", o.Span, "START STOP", "The seconds in which to learn the units."),
    o.switch("irregular", "Keep units that discharge irregularly, as in tremor."),
    o.flag("seed", int, "N", "The same seed gives the same units.  [default: 0]"),
    *(o.RESUME, o.COMPUTING),
)
_command(
    "commands.convert",
    "Save a study in a form that opens faster.",
    "data/raw -o study.zarr",
    o.STUDY,
    o.output("Where to write: a .zarr or .nc store."),
    *(o.OPENING, o.SKIP_BAD, o.COMPUTING),
)
_command(
    "demo.demo",
    "Try emgxr on a small simulated study.",
    "",
    o.argument("folder", "FOLDER", "Where to put the files.", "emgxr-demo"),
)
