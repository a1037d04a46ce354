"""A real Chromium, showing the console."""

import os
import shutil
from contextlib import asynccontextmanager

import pytest
from playwright.async_api import async_playwright, expect

from live import PATIENCE_S

QUIET = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
QUIET += " --disable-component-update --disable-sync"

expect.set_options(timeout=PATIENCE_S * 1000)


def needed(program):
    """Its path. A test that lacks it is skipped, except in CI."""
    if not (path := shutil.which(program)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return path


@asynccontextmanager
async def console(address, width=1600, height=900):
    """Fails if a script fails, opens a dialog, or asks anything of another host."""
    chromium, faults = needed("chromium"), []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=QUIET.split())
        page = await browser.new_page(viewport={"width": width, "height": height})
        page.set_default_timeout(PATIENCE_S * 1000)
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("request", lambda one: address in one.url or faults.append(one.url))
        await page.goto(address)
        yield page
        await browser.close()
    assert not faults
