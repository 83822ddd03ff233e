"""The `emgxr` command. Each command loads its libraries only when it runs."""

from typing import Annotated

import typer
from typer import Argument, Option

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
    """From a folder of EMG recordings to a labelled feature cube. Try: emgxr demo"""


def _output(kinds: str) -> object:
    return Option("--output", "-o", metavar="OUT", help=f"Where to write: {kinds}.")


@app.command("run")
def _run(
    study: o.Study,
    output: Annotated[str, _output("a .zarr or .nc store, or a .csv or .parquet table")],
    mains: o.Mains = None,
    band: o.Band = None,
    screen: o.Screen = None,
    smooth: o.Smooth = None,
    recipe: o.Recipe = None,
    rate: o.Rate = None,
    channels: o.Channels = None,
    match: o.Match = None,
    layout: o.Layout = None,
    resample: o.Resample = None,
    participants: o.Participants = None,
    skip_bad: o.SkipBad = False,
    features: o.Features = None,
    convention: o.Convention = None,
    segment: o.Segment = None,
    wamp_threshold: o.WampThreshold = None,
    window: o.Window = None,
    step: o.Step = None,
    events: o.Events = None,
    epoch: o.Epoch = None,
    report: Annotated[
        bool, Option("--report", help="Also write a report, named as OUT but ending in .html.")
    ] = False,
    resume: Annotated[
        bool, Option("--resume", help="Do only the recordings that are new, changed or unfinished.")
    ] = False,
    overwrite: o.Overwrite = False,
    scheduler: o.Scheduler = None,
    workers: o.Workers = None,
) -> None:
    """Clean a study and save its features."""
    given = dict(locals())
    with reporting():
        from emgxr.cli.commands import run

        run(given)


@app.command("info")
def _info(
    study: o.Study,
    rate: o.Rate = None,
    channels: o.Channels = None,
    match: o.Match = None,
    layout: o.Layout = None,
    resample: o.Resample = None,
    participants: o.Participants = None,
    skip_bad: o.SkipBad = False,
) -> None:
    """Show what a study holds, and how its files were understood."""
    given = dict(locals())
    with reporting():
        from emgxr.cli.info import show

        show(study, **o.opening(given))


@app.command("convert")
def _convert(
    study: o.Study,
    output: Annotated[str, _output("a .zarr or .nc store")],
    rate: o.Rate = None,
    channels: o.Channels = None,
    match: o.Match = None,
    layout: o.Layout = None,
    resample: o.Resample = None,
    participants: o.Participants = None,
    skip_bad: o.SkipBad = False,
    overwrite: o.Overwrite = False,
    scheduler: o.Scheduler = None,
    workers: o.Workers = None,
) -> None:
    """Parse a study once into a store, which opens faster."""
    given = dict(locals())
    with reporting():
        from emgxr.cli.commands import convert

        convert(given)


@app.command("report")
def _report(
    study: o.Study,
    output: Annotated[str, _output("an .html file")],
    mains: o.Mains = None,
    band: o.Band = None,
    screen: o.Screen = None,
    smooth: o.Smooth = None,
    recipe: o.Recipe = None,
    rate: o.Rate = None,
    channels: o.Channels = None,
    match: o.Match = None,
    layout: o.Layout = None,
    resample: o.Resample = None,
    participants: o.Participants = None,
    skip_bad: Annotated[bool, Option(help="List unreadable files instead of stopping.")] = True,
    overwrite: o.Overwrite = False,
    scheduler: o.Scheduler = None,
    workers: o.Workers = None,
) -> None:
    """Write a page on a study's quality, with a methods paragraph."""
    given = dict(locals())
    with reporting():
        from emgxr.cli.commands import report

        report(given)


@app.command("view")
def _view(
    study: o.Study,
    rate: o.Rate = None,
    channels: o.Channels = None,
    match: o.Match = None,
    layout: o.Layout = None,
    resample: o.Resample = None,
    participants: o.Participants = None,
    skip_bad: o.SkipBad = False,
    port: Annotated[
        int,
        Option(
            help="The port on 127.0.0.1.  [default: a free one]",
            show_default=False,
            min=0,
            max=65535,
        ),
    ] = 0,
    browser: Annotated[bool, Option(help="Open the page in a browser.")] = True,
) -> None:
    """Look at traces and spectra, and try settings, in a browser."""
    given = dict(locals())
    with reporting():
        from emgxr.viz.viewer import serve

        serve(emgxr.open_study(study, **o.opening(given)), port=port, show=browser)


@app.command("demo")
def _demo(
    folder: Annotated[str, Argument(help="Where to put the files.")] = "emgxr-demo",
) -> None:
    """Write a small simulated study, and run on it."""
    with reporting():
        from emgxr.cli.demo import demo

        demo(folder)
