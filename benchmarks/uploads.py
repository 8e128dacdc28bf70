"""Uploading 5,000 simulated logs in Chromium, against the time that `screen` takes to read them, both uncached."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import print_table
from playwright.sync_api import sync_playwright

import cellsift

LOGS = 5000
# From the first report of progress to the last, so neither the start of Python nor the fit is counted.
_READING = """
import sys, time, cellsift
times = []
cellsift.screen(sys.argv[1], progress=lambda stage, *_: stage == "Reading" and times.append(time.perf_counter()))
print(times[-1] - times[0])
"""


def with_cache(folder: Path) -> dict[str, str]:
    return os.environ | {"XDG_CACHE_HOME": str(folder)}


def reading_s(logs: Path, scratch: Path) -> float:
    return float(subprocess.check_output([sys.executable, "-c", _READING, logs], env=with_cache(scratch / "read")))


def upload_s(logs: Path, scratch: Path) -> float:
    """From choosing the folder until the page shows that all are stored."""
    command = [sys.executable, "-m", "cellsift", "serve", "--port", "0", "--workspace", str(scratch / "workspace")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=with_cache(scratch / "upload")) as server:
        try:
            address = re.search(r"http://\S+", server.stdout.readline())[0]
            with sync_playwright() as playwright:
                page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
                page.set_default_timeout(300_000)
                page.request.post(f"{address}api/lots", data={"name": "many"})
                page.goto(f"{address}lots/1")
                start = time.perf_counter()
                page.get_by_label("Choose a folder").set_input_files(logs)
                page.get_by_text(f"{LOGS:,} files with pulse tests").wait_for()
                return time.perf_counter() - start
        finally:
            server.terminate()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        cellsift.simulate("pulse", cells=LOGS).write(Path(name, "lot"))
        reading, upload = (measure(Path(name, "lot", "input"), Path(name)) for measure in (reading_s, upload_s))
        print_table(["`screen` reads them, s", "upload, s", "ratio"], [[reading, upload, upload / reading]])
