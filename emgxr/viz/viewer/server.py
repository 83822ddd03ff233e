"""The viewer: a page that this process serves to this machine alone."""

import asyncio
import atexit
import logging
import signal
import socket
import sys
import threading
import time
import weakref
import webbrowser
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, Self

import xarray as xr

from emgxr.errors import EmgError, check_count, check_flag, require
from emgxr.record.operations import operation
from emgxr.storage.recipe_files import read_recipe
from emgxr.viz.viewer.sources import Source, StudySource

_HOST = "127.0.0.1"
_LAST_MESSAGES = 0.1  # Seconds for those on their way to a page, which would else be logged.
_PATIENCE = 5  # Seconds to wait for a redraw that is under way when the viewer stops.


@operation("Seeing", lazy=False)
def view(ds: xr.Dataset, *, port: int = 0, events: Any = None, recipe: Any = None) -> "Viewer":
    """Inspect a study in a notebook, mark what is bad, and choose the settings for cleaning it.

    All channels are stacked, with the `aux` signals and any `events`, as traces or spectra. The
    marks and settings are saved as a recipe, and `recipe` starts from an earlier one. A study that
    has an envelope already is shown as it is.

    The page is served at the result's `url` on 127.0.0.1, at any free port unless `port` names
    one, until its `stop` is called or Python ends. This call does not wait: in a script, use
    `emgxr.viz.serve`.

    >>> import emgxr
    >>> with emgxr.view(emgxr.simulate()) as viewer:
    ...     viewer.url
    'http://127.0.0.1:.../'
    """
    viewer = Viewer(_source(ds, events, recipe), port=port).start()
    if not (in_notebook() or hasattr(sys, "ps1")):
        logging.getLogger("emgxr").warning(
            "The viewer is at %s until Python ends. emgxr.viz.serve(ds) waits for it.", viewer.url
        )
    return viewer


@operation("Seeing", lazy=False, within="viz")
def serve(
    ds: xr.Dataset, *, port: int = 0, show: bool = True, events: Any = None, recipe: Any = None
) -> None:
    """Serve the viewer of `view`, print its address, and wait for Ctrl-C or SIGTERM.

    With `show`, the page is opened in the default browser.
    """
    check_flag("show", show)
    Viewer(_source(ds, events, recipe), port=port).run(show=show)


def _source(ds: xr.Dataset, events: Any, recipe: Any) -> StudySource:
    _require_panel()
    return StudySource(ds, events, None if recipe is None else read_recipe(recipe))


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return bool(ipython and hasattr(ipython.get_ipython(), "kernel"))


def _require_panel() -> Any:
    return require("panel", "viz", "The viewer")


class Viewer:
    """A viewer's server. A notebook shows its page, and a ``with`` block stops it at the end."""

    def __init__(self, source: Source, *, port: int = 0, legend: bool = True) -> None:
        _require_panel()
        self._source, self._legend = source, legend
        self._port = check_count("port", port, least=0, most=65535)
        self._thread: threading.Thread | None = None
        self._stopping = threading.Event()
        self.url: str | None = None

    def start(self) -> Self:
        """Serve in the background, at `url`."""
        if self._thread is None:
            self._stopping.clear()
            port, ready = _free_port(self._port), Future[Any]()
            thread = threading.Thread(
                target=lambda: asyncio.run(self._serve(port, ready)), name="viewer", daemon=True
            )
            thread.start()
            self._finish = ready.result()
            self._thread, self.url = thread, f"http://{_HOST}:{port}/"
            atexit.register(self.stop)
        return self

    def stop(self) -> None:
        """Close the port, and end the server's thread."""
        if thread := self._thread:
            self._thread = self.url = None
            atexit.unregister(self.stop)
            self._stopping.set()
            self._finish()
            thread.join(_PATIENCE)

    def run(self, *, show: bool = True) -> None:
        """Serve until Ctrl-C or SIGTERM."""
        with _until_interrupted(), self:
            print(f"The viewer is at {self.url}\nPress Ctrl-C to stop it.", flush=True)
            if show:  # A browser that runs in the terminal would not return.
                threading.Thread(target=webbrowser.open, args=[self.url], daemon=True).start()
            while self._thread:
                time.sleep(0.2)

    async def _serve(self, port: int, ready: "Future[Any]") -> None:
        try:
            server, ended, loop = self._server(port), asyncio.Event(), asyncio.get_running_loop()
            server.start()
        except BaseException as error:
            ready.set_exception(error)
            return
        ready.set_result(lambda: loop.call_soon_threadsafe(ended.set))
        await ended.wait()
        server.unlisten()
        await asyncio.sleep(_LAST_MESSAGES)
        server.stop()

    def _server(self, port: int) -> Any:
        from panel.io.server import get_server

        from emgxr.viz.viewer.page import Page

        viewer = weakref.proxy(self)  # Panel keeps every server, which must not keep the study.
        return get_server(
            lambda: Page(viewer._source, viewer._stopping, legend=viewer._legend).layout,
            port=port,
            address=_HOST,
            # Pages from anywhere else, which a browser would let connect, get no data.
            websocket_origin=[f"{_HOST}:{port}", f"localhost:{port}"],
            title="emgxr",
            location=False,
        )

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"<Viewer at {self.url}>" if self.url else "<Viewer, not running>"

    def _repr_html_(self) -> str | None:
        frame = f'<iframe src="{self.url}" style="width: 100%; height: 760px; border: 0"></iframe>'
        link = f'<a href="{self.url}" target="_blank">Open the viewer in a tab of its own</a>'
        return self.url and f"<div>{frame}{link}</div>"


def _free_port(wanted: int) -> int:
    try:
        with socket.create_server((_HOST, wanted)) as probe:
            return probe.getsockname()[1]
    except OSError as error:
        raise EmgError(
            f"port={wanted} cannot be used ({error.strerror}). Choose another, or leave it out."
        ) from None


@contextmanager
def _until_interrupted() -> Iterator[None]:
    """Leave the block quietly on Ctrl-C or SIGTERM. Only the main thread may handle signals."""
    main = threading.current_thread() is threading.main_thread()
    usual = signal.signal(signal.SIGTERM, signal.default_int_handler) if main else None
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        if main:
            signal.signal(signal.SIGTERM, usual or signal.SIG_DFL)
