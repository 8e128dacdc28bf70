import re
import shutil
import socket
import subprocess
import sys
import threading
import time

import httpx
import polars as pl
import pytest
import uvicorn
from playwright.sync_api import expect

import cellsift
from cellsift.cli import main
from cellsift.web.server import create_app

from helpers import csv, pulse_table
from web_helpers import PATIENCE_S, Shop

expect.set_options(timeout=1000 * PATIENCE_S)


class Server:
    """A real `cellsift serve` on 127.0.0.1."""

    def __init__(self, workspace, *options):
        command = [sys.executable, "-m", "cellsift", "serve", "--port", "0", "--workspace", str(workspace), *options]
        self.workspace, self.process = workspace, subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self.address = re.search(r"http://127.0.0.1:\d+", self.process.stdout.readline())[0]
        self.http = httpx.Client(base_url=f"{self.address}/api/", timeout=60, trust_env=False)

    def new_lot(self, name="lot"):
        return f"lots/{self.http.post('lots', json={'name': name}).json()['id']}"

    def finished(self, lot):
        for _ in range(1200):
            if (job := self.http.get(f"{lot}/job").json())["state"] != "running":
                return job
            time.sleep(0.1)
        raise TimeoutError

    def kill(self):
        self.http.close()
        self.process.kill()
        self.process.communicate()


@pytest.fixture
def serve(tmp_path):
    started = []
    yield lambda *options: started.append(Server(tmp_path / "workspace", *options)) or started[-1]
    for server in started:
        if server.process.returncode is None:
            server.kill()


@pytest.fixture(scope="session")
def served(tmp_path_factory):
    """One app on 127.0.0.1 for all tests, and its client. `Shop` gives it another workspace."""
    app = create_app(tmp_path_factory.mktemp("unused") / "workspace")
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="none", lifespan="off"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        (thread := threading.Thread(target=server.run, args=([listener],), daemon=True)).start()
        address, fresh = f"http://127.0.0.1:{listener.getsockname()[1]}", httpx.Limits(max_keepalive_connections=0)
        with httpx.Client(
            base_url=address, timeout=PATIENCE_S, follow_redirects=True, trust_env=False, limits=fresh
        ) as http:
            yield app, http
        server.should_exit = True
        thread.join()


@pytest.fixture(scope="session")
def stocked_workspace(served, tmp_path_factory):
    """March: 40 cells from c000, the first 14 measured. Added: 130 from 1, by the command line. And one pack."""
    folder, (table, truth) = tmp_path_factory.mktemp("shop"), pulse_table()
    shop = Shop(*served, folder / "workspace")
    lot = shop.new_lot("March", table)
    shop.api("PUT", f"{lot}/settings", json={"chemistry": "nmc"})
    shop.api("PUT", f"{lot}/capacities", json=dict(truth.head(14).rows()))
    shop.screen(lot)
    number = pl.int_range(1, 131, eager=True)
    cells = pl.DataFrame({"cell_id": number, "capacity_ah": 8.5 + number / 1000, "nominal_ah": 10, "Shelf": "A"})
    csv(cells, folder / "logs", "cells.csv")
    csv(pl.DataFrame({"Zeitpunkt": [1, 2], "Kanal A": [3.6, 3.7]}), folder / "logs", "unknown.csv")
    for arguments in (
        ["screen", folder / "logs", "--chemistry", "nmc", "-o", folder / "results"],
        ["stock", "add", folder / "results", "--lot", "Added", "--workspace", shop.workspace],
    ):
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, arguments)))
        assert stopped.value.code == 0
    cellsift.Workspace(shop.workspace).plan("4s2p", packs=1, lot="Added")
    shop.app.state.jobs.stop()
    return shop.workspace


@pytest.fixture
def shop(served, stocked_workspace, tmp_path):
    """Ask for it before `page`, so that the page is closed first."""
    yield (shop := Shop(*served, shutil.copytree(stocked_workspace, tmp_path / "workspace")))
    shop.app.state.jobs.stop()


@pytest.fixture
def page(page):
    page.context.set_default_timeout(1000 * PATIENCE_S)
    return page
