"""The papers that the stock writes: a lot's results, build sheets, and the documents of a cell or a pack."""

import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from cellsift.api.regroup import Regrouping, in_written_order
from cellsift.api.results import for_interface, summary_of
from cellsift.cells.questions import QUESTIONS, to_answer
from cellsift.core.errors import InputError, NotFoundError, OutputError, UsageError
from cellsift.core.messages import Interface, Message
from cellsift.core.settings import PathLike
from cellsift.io.discovery import file_input
from cellsift.io.provenance import STAGE_PREFIX, SUMMARY, heading, read_manifest, sha256_of
from cellsift.packs.cells import PLACE
from cellsift.report.passport import Details, draft_passport, read_details
from cellsift.report.passport.details import DETAILS, with_changes
from cellsift.report.passport.form import changes_in
from cellsift.report.statements import cell_documents, pack_documents
from cellsift.results.staging import move, write_results
from cellsift.stock.adding import Results, read_results
from cellsift.stock.history import PackStatus, today
from cellsift.stock.packs import commit_packs, pack_named, pack_numbered
from cellsift.stock.sheets import Sheet
from cellsift.stock.sources import SCREENINGS, standing
from cellsift.stock.store import Database, Store
from cellsift.stock.trace import trace_for_papers
from cellsift.uploads.lot_files import keep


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
    summary = summary_of("stock plan", sheet.packs[0].settings, (), (), sheet.warnings)
    assignments = in_written_order(sheet.assignments, *PLACE, "lot", "pack_serial")
    spares, questions = in_written_order(sheet.spares, "reason", "lot"), to_answer(QUESTIONS.to_frame())
    return Regrouping(summary | {"created": day} | sheet.summary, (), assignments, spares, questions)


def deliver(sheet: Sheet, output: PathLike | None, day: str, interface: Interface, force: bool) -> Regrouping:
    """Commit its change once its files are staged: a refused folder changes nothing, and no sheet lacks its pack."""
    database, serials = sheet.packs[0].database, [pack.serial for pack in sheet.packs]
    if output is None:
        commit_packs(database)
        return as_regrouping(sheet, day)
    # The stock can write the sheet of a planned pack again, so the one in the folder is replaced.
    with suppress(NotFoundError, LookupError, TypeError):  # there is none, or it is another stock's, or edited
        there = (read_manifest(Path(output, SUMMARY)) or {})["packs"]
        earlier = (pack_named(database, pack["serial"]) for pack in there)
        others = [pack.serial for pack in earlier if pack.status == PackStatus.PLANNED and pack.serial not in serials]
        if others and not force:
            cause = "{folder} held the build sheet of {others:some}, which is still planned. This one is for {new:some}"
            remedy = "Get the earlier sheet again with {@stock.documents}. "
            remedy += "If you do not want one of the packs, free its cells with {@stock.set} and {@status:cancelled}"
            warning = Message("sheet-replaced", cause, remedy, folder=output, others=others, new=serials)
            sheet = replace(sheet, warnings=(warning, *sheet.warnings))
    worded, commit = for_interface(result := as_regrouping(sheet, day), interface), partial(commit_packs, database)
    cause = "the stock has the change to {serials:some}, but its sheet could not be put into {path}"
    remedy = "Write it with {@stock.documents}"
    with _after_commit(database, OutputError("sheet-not-written", cause, remedy, serials=serials, path=output)):
        write_results(Path(output), worded._contents(), worded.summary, (), force=force, when_staged=commit)
    return result


@contextmanager
def _after_commit(database: Database, too_late: OutputError) -> Iterator[None]:
    """`too_late` is raised if the files fail after the commit, when "nothing was changed" would be untrue."""
    try:
        yield
    except OutputError as error:
        if database.in_transaction:
            raise
        raise too_late from error


def _commit_with(database: Database, lot: int, results: Results) -> None:
    folder = database.store.of(lot, "results")
    cause = "the stock has the change, but the lot's results could not be put into {path}"
    with _after_commit(database, OutputError("results-not-kept", cause, "Add them again", path=folder)):
        write_results(folder, results.files, results.summary, (), force=True, when_staged=database.commit)


def _results_in(folder: Path) -> Results | None:
    with suppress(InputError):
        return read_results(file_input(folder))
    return None


def keep_lot_results(database: Database, lot: int, results: Results, *, is_new: bool) -> None:
    """Commit, and put the lot's last results into its folder, which never shows results that the stock lacks.

    Those that are not new may be missing there, if the run that added them was stopped.
    """
    folder, (*earlier, last) = database.store.of(lot, "results"), standing(database, lot, *SCREENINGS)
    there = None if is_new or any(folder.glob(f"{STAGE_PREFIX}*")) else _results_in(folder)
    if last.sha256 != results.sha256 or (there and there.sha256 == results.sha256):
        return
    if earlier and not (kept := database.store.of(lot, "removed", f"results-{earlier[-1].id}")).exists():
        with suppress(OSError), database.store.aside() as scratch:  # only an undo would miss them
            copy = Path(shutil.copytree(folder, scratch / "results"))
            kept.parent.mkdir(exist_ok=True)
            move(copy, kept)
    _commit_with(database, lot, results)


def restore_lot_results(database: Database, lot: int, undone: int) -> None:
    """Put back the results that an undone screening had replaced. Without them, the folder is set aside."""
    removed = database.store.of(lot, "removed")
    if (last := max((source.id for source in standing(database, lot, *SCREENINGS)), default=0)) > undone:
        return
    if results := _results_in(removed / f"results-{last}"):
        _commit_with(database, lot, results)
        return
    database.commit()
    with suppress(OSError):  # the stock no longer reads them
        removed.mkdir(exist_ok=True)
        move(database.store.of(lot, "results"), removed / f"results-{undone}")


def write_documents(
    pack: Mapping[str, Any], sheet: Regrouping, folder: Path, details: Details, current: float | str | None, force: bool
) -> Documents:
    summary, passport = heading("stock documents") | {"of": pack["serial"]}, draft_passport(pack, details, today())
    files = pack_documents(pack, today(), current) | {"build-sheet.html": lambda: sheet.report().encode()}
    inputs, to_edit = list(filter(None, [details.path])), [name for name in passport.files if name.endswith(".toml")]
    paths = write_results(folder, files | passport.files, summary, inputs, force=force, to_edit=to_edit)
    return Documents(tuple(paths), tuple(passport.missing), passport.not_filled, passport.warnings, passport.unknown)


def write_certificate(cell: Mapping[str, Any], folder: Path, *, force: bool) -> Documents:
    summary = heading("stock documents") | {"of": cell["name"]}
    return Documents(tuple(write_results(folder, cell_documents(cell, today()), summary, (), force=force)))


def saved_details(store: Store) -> Details:
    """The maker's own details for passports, as they were saved in the web app."""
    return read_details(store.details_file if store.details_file.is_file() else None, shared=True)


def save_details(
    database: Database, number: int, shown: Mapping[str, str], typed: Mapping[str, str]
) -> tuple[list[str], dict[str, UsageError]]:
    """The keys of the details that the pack's form has changed, and each field's fault. A fault stops all."""
    pack, details = trace_for_papers(pack_numbered(database, number)), saved_details(database.store)
    changes, faults = changes_in(pack, details, shown, typed)
    if faults or not changes:
        return list(changes), faults
    with database.store.aside() as folder:
        file = database.store.details_file
        (path := folder / file.name).write_text(with_changes(details, pack, changes), encoding="utf-8")
        try:
            draft_passport(pack, replace(read_details(path, shared=True), path=None), today())
        except UsageError as error:
            named = [key for key in DETAILS if key in error.message]
            return list(changes), {next((key for key in named if key in changes), named[0]): error}
        if file.is_file() and re.search(rb"(?m)(^|\s)#", earlier := file.read_bytes()):  # its comments stay too
            file.with_name(f"details-{sha256_of(file)[:8]}.toml").write_bytes(earlier)
        keep(path, file, replace=True)
    return list(changes), {}
