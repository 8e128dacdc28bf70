import re
import subprocess
import sys
import time

import httpx
import pytest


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
