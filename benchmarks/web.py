"""The web page under load, over 127.0.0.1: a lot of 5,000 logs, a lot of 20,000 cells, and grading one posted cell."""

import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
from common import print_table
from speed import table

import cellsift


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def rows(http: httpx.Client, folder: Path) -> Iterator[list[object]]:
    def screen(lot: str) -> None:
        http.post(f"{lot}/screen")
        while (job := http.get(f"{lot}/job").json())["state"] == "running":
            time.sleep(0.2)
        assert job["state"] == "done", job

    many, large = (f"lots/{http.post('lots', json={'name': name}).json()['id']}" for name in ("many", "large"))
    lot = cellsift.simulate("pulse", cells=5000)
    files = [(name, log().write_csv()) for name, log in lot.logs.items()]
    with ThreadPoolExecutor(3) as pool:
        uploads = pool.map(
            lambda file: http.put(f"{many}/files", params={"name": file[0]}, content=file[1]).raise_for_status(), files
        )
        list(uploads)
    http.put(f"{many}/settings", json={"nominal": "32.5Ah"})
    http.put(f"{many}/capacity-table", content=lot.reference.write_csv())
    yield ["screen 5,000 uploaded logs", f"{seconds(lambda: screen(many)):.0f} s"]
    grades = [
        seconds(lambda file=file: http.post(f"{many}/grade?name={file[0]}", content=file[1]).raise_for_status())
        for file in files[:100]
    ]
    yield ["grade one posted log, median of 100", f"{1000 * statistics.median(grades):.0f} ms"]
    tests, reference = table(folder, 20_000, 20)
    http.put(f"{large}/files?name=lot.csv", content=tests.read_bytes())
    http.put(f"{large}/capacity-table", content=reference.read_bytes())
    screen(large)
    for name, paths in (
        ("a lot of 20,000 cells", (large, "lots", f"{large}/cells")),
        ("one of its cells", (large, f"{large}/cell?cell_id=777")),
    ):
        yield [
            f"the requests of the page of {name}",
            f"{1000 * seconds(lambda paths=paths: [http.get(p).raise_for_status() for p in paths]):.0f} ms",
        ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "cellsift", "serve", "--port", "0", "--workspace", scratch]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                address = re.search(r"http://\S+", server.stdout.readline())[0]
                print_table(
                    ["web page", "time"],
                    rows(httpx.Client(base_url=f"{address}api/", timeout=120, trust_env=False), Path(scratch)),
                )
            finally:
                server.terminate()
