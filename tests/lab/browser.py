"""Headless Chromium, which remembers what a page asks for and what goes wrong in it."""

import contextlib
import os
import shutil
from collections.abc import Iterator

from playwright.sync_api import Browser, expect, sync_playwright

# Left to itself, Chromium talks to its maker. Here it can resolve no name at all.
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextlib.contextmanager
def chromium() -> Iterator[Browser]:
    path = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert path, "install chromium, or name it in CHROMIUM"
    expect.set_options(timeout=30_000)
    with (
        sync_playwright() as driver,
        driver.chromium.launch(executable_path=path, args=QUIET) as browser,
    ):
        yield browser


class Tab:
    def __init__(self, browser: Browser) -> None:
        self.page = browser.new_page()
        self.requests: list[str] = []
        self.errors: list[str] = []
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("pageerror", lambda error: self.errors.append(error.message))
        self.page.on("console", lambda message: self._note(message.text))

    def _note(self, text: str) -> None:
        # A wrong token and a gate that is down are the page's to report.
        if not text.startswith("Failed to load resource"):
            self.errors.append(text)


def print_to_pdf(documents: list[str]) -> list[bytes]:
    """Each HTML document as the PDF that a browser saves."""
    with chromium() as browser:
        page = browser.new_page()
        files = []
        for html in documents:
            page.set_content(html)
            files.append(page.pdf())
        return files
