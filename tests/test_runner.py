import os
import time

import pytest

from cellsift import runner
from cellsift.errors import CellsiftError, InputError


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(runner, "_WORTH_WORKERS_S", 0)
    return runner.LocalRunner(jobs=2)


def test_this_process_and_a_worker_share_the_items_and_the_order_stays(eager):
    done = list(eager.map(lambda item: (item * item, os.getpid(), time.sleep(0.01)), range(12), stage=""))
    assert [square for square, _, _ in done] == [0, 1, 4, 9, 16, 25, 36, 49, 64, 81, 100, 121]
    assert len({process for _, process, _ in done} - {os.getpid()}) == 1


def test_the_first_items_error_is_told_whoever_fails_first(eager):
    def work(item):
        time.sleep(0.01)
        if item >= 3:
            raise InputError(f"item {item}")

    with pytest.raises(InputError, match=r"^item 3$"):
        list(eager.map(work, range(12), stage=""))


def test_a_worker_that_dies_gives_an_error_and_the_next_job_a_new_worker(eager):
    here = os.getpid()
    with pytest.raises(CellsiftError, match="a worker process died"):
        list(eager.map(lambda _: time.sleep(0.01) if os.getpid() == here else os._exit(1), range(12), stage=""))
    assert list(eager.map(abs, range(-5, 0), stage="")) == [5, 4, 3, 2, 1]
