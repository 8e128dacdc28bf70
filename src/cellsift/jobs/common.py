"""What every job does before and after its own work."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cellsift.lots.files import InputFile
from cellsift.lots.loading import Skipped
from cellsift.provenance import heading
from cellsift.runner import LocalRunner, Progress, Runner, silent
from cellsift.scheduler import DaskRunner
from cellsift.settings import Settings


def runner_for(settings: Settings, progress: Progress | None) -> Runner:
    if settings.scheduler:
        return DaskRunner(settings.scheduler, progress or silent)
    return LocalRunner(settings.jobs, progress or silent)


def paths_of(files: Iterable[InputFile]) -> tuple[Path, ...]:
    return tuple(file.entry.path for file in files)


def summary_of(
    command: str, settings: Settings, files: Iterable[InputFile], skipped: Iterable[Skipped], warnings: Iterable[str]
) -> dict[str, Any]:
    """The part of `summary.json` that all commands share. How the work was spread does not change it."""
    return {
        **heading(command),
        "settings": settings.model_dump(mode="json", exclude={"jobs", "scheduler"}),
        "inputs": [{"file": file.entry.given, "sha256": file.sha256} for file in files],
        "skipped": [asdict(entry) for entry in skipped],
        "warnings": list(warnings),
    }
