"""python -m benchmarks.explorer times a slider's move to the new picture, within the browser.

It needs the tests' set-up: make browser.
"""

import statistics
import subprocess
import sys

import psutil
from playwright.sync_api import sync_playwright

from tests import chromium

MOVES, MUST = 40, 200

# From the slider's event until the frame with the new picture has been painted.
MOVE = """(value) => new Promise((done) => {
    const [slider, panel] = ["slider-0", "panel"].map((id) => document.getElementById(id));
    const began = performance.now();
    slider.value = value;
    slider.dispatchEvent(new Event("input"));
    const watch = new MutationObserver(() => {
        if (panel.ariaBusy === "true") return;
        watch.disconnect();
        requestAnimationFrame(() => setTimeout(() => done(performance.now() - began)));
    });
    watch.observe(panel, { attributes: true });
})"""


def cpu_time() -> float:
    """Of the server and the browser, in ms. Unlike the clock, it changes little with the load."""
    return 1000 * sum(sum(x.cpu_times()[:2]) for x in psutil.Process().children(recursive=True))


def main() -> bool:
    command = [sys.executable, "-m", "kermack", "explore", "sir", "--port", "0", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            with sync_playwright() as playwright:
                browser = chromium.launch(playwright)
                page = browser.new_page(viewport={"width": 1366, "height": 768})
                page.goto(server.stdout.readline().strip())
                page.wait_for_selector("#panel[aria-busy=false]")
                before = cpu_time()
                times = [page.evaluate(MOVE, 0.51 + move / 100) for move in range(MOVES)]
                cpu = (cpu_time() - before) / MOVES
                assert page.inner_text("#caption").startswith("1,000 runs, method exact")
                assert not page.text_content("#error")
        finally:
            server.terminate()
    median = statistics.median(times)
    print(
        f"1,000 exact SIR runs, {MOVES} moves of beta: best {min(times):.0f} ms, "
        f"median {median:.0f} ms, worst {max(times):.0f} ms. Must: {MUST} ms. "
        f"CPU time in all processes: {cpu:.0f} ms a move."
    )
    return median <= MUST


if __name__ == "__main__":
    sys.exit(not main())
