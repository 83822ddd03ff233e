"""Today's names, arguments and flags accept all that each release did."""

import inspect
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
import typer

import emgxr
from emgxr.cli import app
from emgxr.record import operations
from tests.stubs import stubs

# One frozen list for each release: a line for each name and each command.
PROMISED = [
    line
    for path in sorted((Path(__file__).parent / "data").glob("public-*.txt"))
    for line in path.read_text("utf-8").splitlines()
]
COMMANDS = [line for line in PROMISED if line.startswith("emgxr ")]


def breaks(promised, today):
    """What a caller of the `promised` signature could notice."""
    names = list(today.parameters)
    for place, old in enumerate(promised.parameters.values()):
        new = today.parameters.get(old.name)
        if new is None:
            yield f"{old.name} is gone"
            continue
        by_place = old.kind is old.POSITIONAL_OR_KEYWORD
        if by_place and (new.kind is not old.kind or names.index(old.name) != place):
            yield f"{old.name} has moved"
        default = getattr(new.default, "__name__", new.default)
        if old.default is not old.empty and default != old.default:
            yield f"{old.name} has another default"
    for name, new in today.parameters.items():
        needed = new.default is new.empty and new.kind not in (new.VAR_KEYWORD, new.VAR_POSITIONAL)
        if needed and name not in promised.parameters:
            yield f"{name} is new and required"


def signature_of(text):
    return inspect.signature(eval(f"lambda {text}: None"))


@pytest.mark.parametrize("line", sorted(set(PROMISED) - set(COMMANDS)), ids=lambda x: x[:60])
def test_a_promised_name_takes_its_promised_arguments(line):
    path, bracket, arguments = line.partition("(")
    module, _, name = path.rpartition(".")
    assert name in import_module(module).__all__
    item = getattr(import_module(module), name)
    if bracket:
        assert list(breaks(signature_of(arguments[:-1]), inspect.signature(item))) == []


@pytest.mark.parametrize(
    ("today", "fault"),
    [
        ("ds, a=1, *, b=2, c=3", None),
        ("ds, a=1, b=2", None),
        ("ds, *, b=2", "a is gone"),
        ("ds, c=0, a=1, *, b=2", "a has moved"),
        ("ds, *, a=1, b=2", "a has moved"),
        ("ds, a=1, *, b=3", "b has another default"),
        ("ds, a=1, *, b", "b has another default"),
        ("ds, a=1, *, b=2, c", "c is new and required"),
    ],
)
def test_each_kind_of_break_is_seen(today, fault):
    found = breaks(signature_of("ds, a=1, *, b=2"), signature_of(today))
    assert list(found) == [fault] * bool(fault)


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[1])
def test_a_promised_command_takes_its_promised_flags(line):
    _, name, *promised = line.split()
    parameters = typer.main.get_command(app).commands[name].params
    assert set(promised) <= {flag for p in parameters for flag in (*p.opts, *p.secondary_opts)}
    assert all(p.opts[0] in promised for p in parameters if p.required)


def test_the_lists_of_names_follow_the_declarations():
    stale = [path for path, text in stubs() if path.read_text("utf-8") != text]
    assert stale == [], "Run python -m tests.stubs"
    assert {one.name for one in operations.declared()} == set(emgxr.__all__) - {
        "EmgError",
        "EmgWarning",
    }


@pytest.mark.parametrize("imports", ["emgxr, xarray", "xarray, emgxr"])
def test_the_accessor_is_there_after_a_bare_import_that_leaves_the_loaders_alone(imports):
    code = (
        f"import sys, {imports}; assert callable(xarray.Dataset().emg.rectify);"
        "assert not [f for f in sys.meta_path if 'emgxr' in type(f).__module__]"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
