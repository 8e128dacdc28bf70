import json
import socket
import subprocess
import sys
import time

import pytest

import cellsift

# Every address is named: Dask's own look-up would probe a public host.
SCHEDULER = """
import asyncio, distributed, sys
LOCAL = dict(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0")
async def main():
    async with distributed.Scheduler(**LOCAL, port=0, scheduler_file=sys.argv[1]) as own:
        await own.finished()
asyncio.run(main())
"""
WORKER = """
import asyncio, distributed, sys
LOCAL = dict(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0")
async def main():
    async with distributed.Worker(sys.argv[1], **LOCAL, nthreads=1) as own:
        print(flush=True)
        await own.finished()
asyncio.run(main())
"""


@pytest.fixture
def cluster(tmp_path):
    def start(code, argument):
        processes.append(
            subprocess.Popen([sys.executable, "-c", code, argument], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        )
        return processes[-1]

    processes, record = [], tmp_path / "scheduler.json"
    try:
        start(SCHEDULER, str(record))
        for _ in range(600):
            if record.exists() and record.read_text().endswith("}"):
                break
            time.sleep(0.1)
        address = json.loads(record.read_text())["address"]
        workers = [start(WORKER, address) for _ in range(2)]
        for worker in workers:
            worker.stdout.readline()
        yield address, workers
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def test_a_cluster_gives_the_local_results_though_a_worker_dies(cluster, tmp_path):
    address, workers = cluster
    cellsift.simulate("pulse", cells=24, references=10).write(tmp_path / "lot")
    job = {"inputs": tmp_path / "lot" / "input", "reference": tmp_path / "lot" / "reference.csv"}

    def kill_half_way(stage, done, total):
        if stage.startswith("Fitting") and done == 2:
            workers[0].kill()

    remote = cellsift.screen(**job, scheduler=address, progress=kill_half_way)
    assert workers[0].wait(10) != 0
    (tmp_path / "s.toml").write_text("[read]\ncache = false")
    assert remote.cells.equals(cellsift.screen(**job, jobs=1, config=tmp_path / "s.toml").cells)


def test_an_unreachable_scheduler(run, lot, tmp_path, monkeypatch):
    monkeypatch.setattr("cellsift.parallel.runner._CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        result = run(
            "screen", lot.tests, "-o", tmp_path / "out", "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        )
    assert result.status == 1
    assert "no Dask scheduler answers" in result.err
