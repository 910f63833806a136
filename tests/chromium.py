"""Finds and starts the browser for the explorer's tests. Run as a script, it installs one."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright

NAMES = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
MISSING = (
    "The explorer's tests need Chromium. Install it (on Debian: sudo apt-get install chromium), "
    "or set KERMACK_CHROMIUM to the path of a Chromium or Chrome."
)
# The browser is to talk to the server under test and to nothing else.
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]


def find(playwright):
    if chosen := os.environ.get("KERMACK_CHROMIUM"):
        return shutil.which(chosen) or sys.exit(f"KERMACK_CHROMIUM: '{chosen}' is no program.")
    own = playwright.chromium.executable_path
    return next(filter(None, map(shutil.which, NAMES)), own if Path(own).exists() else None)


def launch(playwright):
    if not (path := find(playwright)):
        raise RuntimeError(f"{MISSING} `make browser` tries to install it.")
    return playwright.chromium.launch(executable_path=path, args=FLAGS)


def installers():
    if shutil.which("apt-get") and os.geteuid() == 0:
        yield [["apt-get", "update", "-qq"], ["apt-get", "install", "-y", "-qq", "chromium"]]
    yield [[sys.executable, "-m", "playwright", "install", "--no-shell", "chromium"]]


def main():
    with sync_playwright() as playwright:
        for commands in installers():
            for command in () if find(playwright) else commands:
                print(*command, flush=True)
                subprocess.run(command, env=os.environ | {"DEBIAN_FRONTEND": "noninteractive"})
        if not find(playwright):
            sys.exit(MISSING)


if __name__ == "__main__":
    main()
