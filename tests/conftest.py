import gc
import os
import shutil
from functools import partial
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

import cellsift
from cellsift.api import earlier_results
from cellsift.cells.observations import _JUDGING
from cellsift.cli import main
from cellsift.grading import graded_lot
from cellsift.grading.assess import assess, assess_as_recorded
from cellsift.packs import inventory, planning
from cellsift.packs.search import search_groups
from cellsift.safety import damage
from cellsift.stock import adding, present

from helpers import csv, pulse_table

settings.register_profile(
    "quick", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
_JUDGED, _SEARCHED = {}, {}


def pytest_collection_finish():
    """The modules and the tests live to the end, and sweeping them again and again takes a tenth of the time."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def judged_once(monkeypatch):
    """Many tests take the same first steps. The judgement is a pure function, so equal records share one."""

    def judged(judge, observations, *settings):
        given = (own.model_dump_json(exclude_unset=True, include=_JUDGING) for own in settings)
        if (key := (damage.datetime.date.today(), observations.table().write_csv(), *given)) not in _JUDGED:
            _JUDGED[key] = judge(observations, *settings)
        return _JUDGED[key]

    monkeypatch.setattr(graded_lot, "assess", partial(judged, assess))
    for module in (adding, present, inventory, earlier_results):
        monkeypatch.setattr(module, "assess_as_recorded", partial(judged, assess_as_recorded))


@pytest.fixture(autouse=True)
def searched_once(monkeypatch, request):
    """So is the pack search, which only its own tests need to repeat."""

    def searched(cells, **options):
        if (key := (repr([part.tolist() for part in vars(cells).values()]), *options.values())) not in _SEARCHED:
            _SEARCHED[key] = search_groups(cells, **options)
        return _SEARCHED[key].copy()

    if request.path.parent.name in ("stock", "web", "cells", "api"):
        monkeypatch.setattr(planning, "search_groups", searched)


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = os.environ["WIN_PD_OVERRIDE_LOCAL_APPDATA"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def lot(tmp_path_factory):
    """40 cells screened from 14 references."""
    folder = tmp_path_factory.mktemp("lot")
    table, truth = pulse_table()
    tests, reference = csv(table, folder, "tests.csv"), csv(truth.head(14), folder, "reference.csv")
    result = cellsift.screen(tests, reference=reference)
    result.write(folder / "out")
    model = folder / "out" / "model.cellsift"
    return SimpleNamespace(
        table=table, truth=truth, tests=tests, reference=reference, result=result, out=folder / "out", model=model
    )


@pytest.fixture
def run(capsys):
    """The command line, in this process: status, standard output and standard error."""

    def call(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return SimpleNamespace(status=stopped.value.code, **capsys.readouterr()._asdict())

    return call


@pytest.fixture(scope="module")
def browser():
    """Not for the session: Playwright keeps an event loop running, which other libraries would take for theirs."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("no Chromium is on PATH, so the pages were not tested in a browser")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]
        with playwright.chromium.launch(executable_path=chromium, args=quiet) as browser:
            yield browser


@pytest.fixture
def page(browser):
    """A page in headless Chromium that fails the test on a console error or a request to another host."""
    faults = []
    with browser.new_context(viewport={"width": 1200, "height": 900}) as context:
        local = ("file:", "data:", "blob:", "http://127.0.0.1:")
        context.on("request", lambda request: request.url.startswith(local) or faults.append(request.url))
        context.on("console", lambda message: message.type == "error" and faults.append(message.text))
        context.on("weberror", lambda error: faults.append(str(error.error)))
        page = context.new_page()
        page.faults = faults
        yield page
    assert faults == []
