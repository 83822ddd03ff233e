"""Headless Chromium, as the tests of the viewer and the report and the benchmark drive it."""

import shutil
from contextlib import contextmanager
from urllib.parse import urlsplit

import numpy as np

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MODEL = "Bokeh.documents[0].get_model_by_name"


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        try:
            yield browser
        finally:
            browser.close()


class Tab:
    """A page that notes its script errors, and refuses and notes any request for elsewhere."""

    def __init__(self, browser, url):
        self.page = browser.new_page(viewport={"width": 1280, "height": 720})
        self.page.set_default_timeout(60_000)
        self.outside, self.errors = [], []
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        self.page.route(self._is_outside, self._refuse)
        self.page.goto(url)

    @staticmethod
    def _is_outside(url):
        parts = urlsplit(url)
        return parts.scheme not in ("file", "data", "blob") and parts.hostname != "127.0.0.1"

    def _refuse(self, route):
        self.outside.append(route.request.url)
        route.abort()

    def says(self, text):
        """Wait for the viewer's status line to hold a text, and give all of it."""
        status = self.page.locator("#status", has_text=text)
        status.wait_for()
        return status.inner_text()

    def drag(self, left, right, height=300):
        self.page.mouse.move(left, height)
        self.page.mouse.down()
        self.page.mouse.move(right, height + 6, steps=4)
        self.page.mouse.up()

    def pixels(self, start, stop, row):
        """Where two times of a row of the traces lie on the page, as `drag` takes them."""
        script = f"""([start, stop, row]) => {{
            const view = Bokeh.index.get_one({MODEL}('traces'))
            const box = view.el.getBoundingClientRect(), x = view.frame.x_scale
            const y = view.frame.y_scale.compute(-row)
            return [box.left + x.compute(start), box.left + x.compute(stop), box.top + y]
        }}"""
        return self.page.evaluate(script, [start, stop, row])

    def saved(self, folder):
        """The recipe that the page gives."""
        with self.page.expect_download() as download:
            self.page.get_by_text("Save recipe").click()
        download.value.save_as(path := folder / download.value.suggested_filename)
        return path

    def type(self, label, value):
        self.page.get_by_label(label, exact=True).fill(str(value))
        self.page.get_by_label(label, exact=True).press("Enter")

    def choose(self, label, option):
        self.page.get_by_label(label, exact=True).select_option(label=option)

    def drawn(self, name, *columns):
        """The columns of a data source, as the browser has them."""
        script = f"c => Array.from({MODEL}('{name}').data[c], v => isNaN(v) ? null : v)"
        return [np.array(self.page.evaluate(script, c), float) for c in columns or ("x", "value")]

    @contextmanager
    def redrawing(self, name):
        """Wait, after the block, until a data source has new data."""
        self.page.evaluate(f"() => {{ window.old = {MODEL}('{name}').data }}")
        yield
        self.page.wait_for_function(f"() => {MODEL}('{name}').data !== window.old")
