"""The papers that the stock writes: a lot's results, build sheets, and the documents of a cell or a pack."""

import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cellsift.api.regroup import Regrouping, in_written_order
from cellsift.api.results import for_interface, summary_of
from cellsift.cells.questions import QUESTIONS, to_answer
from cellsift.core.errors import InputError, NotFoundError, OutputError
from cellsift.core.messages import Interface, Message
from cellsift.core.settings import PathLike
from cellsift.io.discovery import file_input
from cellsift.io.provenance import STAGE_PREFIX, SUMMARY, heading, read_manifest
from cellsift.packs.cells import PLACE
from cellsift.report.passport import Details, draft_passport, read_details
from cellsift.report.statements import cell_documents, pack_documents
from cellsift.results.staging import Contents, move, write_results
from cellsift.stock.adding import Results, read_results
from cellsift.stock.history import PackStatus, today
from cellsift.stock.packs import pack_named
from cellsift.stock.sheets import Deliver, Sheet
from cellsift.stock.sources import SCREENINGS, Source, standing
from cellsift.stock.store import Database, Store


@dataclass(frozen=True)
class Documents:
    """The result of `Workspace.documents`.

    Attributes
    ----------
    paths : tuple of pathlib.Path
        The files that were written.
    missing : tuple of dict
        The required fields that a pack's draft passport still lacks: each `schema`, `path` and `key` of the details.
    not_filled : tuple of str
        The passport's schemas that cellsift does not fill.
    warnings : tuple of str
        The details that are likely slips.
    unknown : tuple of dict
        Likewise `missing`, but the schemas do not require them: self-discharge and harmful events.
    """

    paths: tuple[Path, ...]
    missing: tuple[Mapping[str, str], ...] = ()
    not_filled: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    unknown: tuple[Mapping[str, str], ...] = ()


def as_regrouping(sheet: Sheet, day: str) -> Regrouping:
    summary = summary_of("stock plan", sheet.settings, (), (), sheet.warnings) | {"created": day} | sheet.summary
    assignments = in_written_order(sheet.assignments, *PLACE, "lot", "pack_serial")
    spares = in_written_order(sheet.spares, "reason", "lot")
    return Regrouping(summary, (), assignments, spares, to_answer(QUESTIONS.to_frame()))


def delivery(store: Store, output: PathLike | None, day: str, interface: Interface, force: bool) -> Deliver[Regrouping]:
    """It commits a change once its files are staged: a refused folder changes nothing, and no sheet lacks its pack."""
    # The stock can write the sheet of a planned pack again, so the one in the folder is replaced.
    earlier, unbuilt = None if force or output is None else read_manifest(Path(output, SUMMARY)), []
    with store.reading() as database, suppress(NotFoundError, LookupError, TypeError):  # another stock's, or edited
        packs = [pack_named(database, pack["serial"]) for pack in earlier["packs"]] if earlier else []
        unbuilt = [pack.serial for pack in packs if pack.status == PackStatus.PLANNED]

    def deliver(sheet: Sheet, commit: Callable[[], None]) -> Regrouping:
        serials = [pack["serial"] for pack in sheet.summary["packs"]]
        if others := [serial for serial in unbuilt if serial not in serials]:
            cause = "{folder} held the build sheet of {others:some}, which is still planned. This one is for {new:some}"
            remedy = "Get the earlier sheet again with {@stock.documents}. "
            remedy += "If you do not want one of the packs, free its cells with {@stock.set} and {@status:cancelled}"
            warning = Message("sheet-replaced", cause, remedy, folder=output, others=others, new=serials)
            sheet = replace(sheet, warnings=(warning, *sheet.warnings))
        result = as_regrouping(sheet, day)
        if output is None:
            commit()
            return result
        worded = for_interface(result, interface)
        cause = "the stock has the change to {serials:some}, but its sheet could not be put into {path}"
        remedy = "Write it with {@stock.documents}"
        too_late = OutputError("sheet-not-written", cause, remedy, serials=serials, path=output)
        _write_and_commit(Path(output), worded._contents(), worded.summary, commit, too_late, force=force)
        return result

    return deliver


def commit_with_lot_results(database: Database, lot: int, results: Results) -> None:
    """Put the results into the lot's folder, which never shows results that the stock lacks."""
    store, folder = database.store, database.store.of(lot, "results")
    for earlier in standing(database, lot, *SCREENINGS)[-2:-1]:
        if folder.is_dir() and not (kept := _kept_results(store, lot, earlier)).exists():
            with suppress(OSError), store.aside() as scratch:  # only an undo would miss them
                kept.parent.mkdir(exist_ok=True)
                move(Path(shutil.copytree(folder, scratch / "results")), kept)
    _commit_with(database, lot, results)


def _commit_with(database: Database, lot: int, results: Results) -> None:
    folder = database.store.of(lot, "results")
    cause = "the stock has the change, but the lot's results could not be put into {path}"
    too_late = OutputError("results-not-kept", cause, "Add them again", path=folder)
    _write_and_commit(folder, results.files, results.summary, database.commit, too_late, force=True)


def _kept_results(store: Store, lot: int, source: Source) -> Path:
    return store.of(lot, "removed", f"results-{source.id}")


def restore_lot_results(database: Database, lot: int, undone: Source) -> None:
    """Put back the results that an undone screening had replaced. Without them, the folder is set aside."""
    store, screenings = database.store, standing(database, lot, *SCREENINGS)
    if screenings and screenings[-1].id > undone.id:
        return
    with suppress(InputError, IndexError):
        earlier = read_results(file_input(_kept_results(store, lot, screenings[-1])))
        _commit_with(database, lot, earlier)
        return
    database.commit()
    with suppress(OSError):  # the stock no longer reads them
        (kept := _kept_results(store, lot, undone)).parent.mkdir(exist_ok=True)
        move(store.of(lot, "results"), kept)


def finish_lot_results(database: Database, lot: int, results: Results) -> None:
    """Put the lot's last results into its folder, if the run that added them was stopped before it had."""
    folder = database.store.of(lot, "results")
    with suppress(InputError):
        if read_results(file_input(folder)).sha256 == results.sha256 and not any(folder.glob(f"{STAGE_PREFIX}*")):
            return
    if standing(database, lot, *SCREENINGS)[-1].sha256 == results.sha256:
        commit_with_lot_results(database, lot, results)


def _write_and_commit(
    folder: Path,
    files: Contents,
    summary: Mapping[str, Any],
    commit: Callable[[], None],
    too_late: OutputError,
    *,
    force: bool,
) -> None:
    """`too_late` is raised if the files fail after the commit, when "nothing was changed" would be untrue."""
    committed = []

    def when_staged() -> None:
        commit()
        committed.append(True)

    try:
        write_results(folder, files, summary, (), force=force, when_staged=when_staged)
    except OutputError as error:
        if committed:
            raise too_late from error
        raise


def write_cell_documents(cell: Mapping[str, Any], folder: Path, *, force: bool) -> Documents:
    summary = heading("stock documents") | {"of": cell["name"]}
    return Documents(tuple(write_results(folder, cell_documents(cell, today()), summary, (), force=force)))


def write_pack_documents(
    pack: Mapping[str, Any], sheet: Regrouping, folder: Path, details: Details, current: float | str | None, force: bool
) -> Documents:
    summary, passport = heading("stock documents") | {"of": pack["serial"]}, draft_passport(pack, details, today())
    files = pack_documents(pack, today(), current) | {"build-sheet.html": lambda: sheet.report().encode()}
    inputs, to_edit = list(filter(None, [details.path])), [name for name in passport.files if name.endswith(".toml")]
    paths = write_results(folder, files | passport.files, summary, inputs, force=force, to_edit=to_edit)
    return Documents(tuple(paths), tuple(passport.missing), passport.not_filled, passport.warnings, passport.unknown)


def saved_details(store: Store) -> Details:
    """The maker's own details for passports, as they were saved in the web app."""
    return read_details(store.details_file if store.details_file.is_file() else None, shared=True)
