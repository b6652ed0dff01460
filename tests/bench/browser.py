"""Pages are tested in a real browser."""

import shutil
from contextlib import contextmanager

import pytest

HOSTILE_TITLE = "</title></script><b id=injected>Bold</b> & <img src=x onerror=alert(1)>"


@contextmanager
def visiting(url):
    """Yield the page with its plots drawn; fail on a console error or an outside request."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on the PATH")
    from playwright.sync_api import sync_playwright

    complaints = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1250, "height": 900})
        page.on("console", lambda m: m.type == "error" and complaints.append(m.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("request", lambda r: r.url.startswith((url, "data:")) or complaints.append(r.url))
        page.goto(url)
        page.wait_for_selector(".plot .main-svg", state="attached", timeout=60_000)
        yield page
        assert page.locator(".plot").count() == page.locator(".plot.js-plotly-plot").count()
        assert page.locator("#injected, img").count() == 0
        browser.close()
    assert complaints == []
