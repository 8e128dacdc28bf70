"""The `cellsift stock` commands: each a thin shell over the method of its name in `cellsift.Workspace`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import cellsift
from cellsift.cli import summaries
from cellsift.cli.options import (
    USUAL,
    AsJson,
    Folder,
    Force,
    Stock,
    command,
    command_line_option,
    say,
    warn,
    with_progress,
)
from cellsift.core.wording import TO_RESTORE, count

if TYPE_CHECKING:
    from cellsift import Regrouping, StockChange, Workspace

app = typer.Typer(no_args_is_help=True, help="Keep the stock: every cell from delivery to pack to return.")

_SIGNED = ("operator", "date", "note")
Cells = Annotated[list[str], Argument(metavar="CELL...", help="Ids, or LOT/ID where several lots use one.")]
Name = Annotated[str, Argument(metavar="PACK_OR_CELL", help="A pack's serial number, a cell's id, or LOT/ID.")]
Names = Annotated[list[str], Argument(metavar="PACK_OR_CELL...", help="Serial numbers, ids, or LOT/ID.")]
Namesakes = Annotated[list[str], Argument(metavar="LOT/ID...", help="Cells whose ids another lot has too.")]
Pack = Annotated[str, Argument(metavar="PACK", help="Its serial number.")]
Tables = Annotated[list[Path], Argument(metavar="TABLE...", help="Tables with cell ids or pack_serial; or logs.")]
Layout = Annotated[str, Option(metavar="14s4p", help="Groups in series, and cells in each.")]
Reason = Annotated[str, Option(metavar="REASON", help="Why, for the history.")]
QuestionsFile = Annotated[Path, Option("-o", "--output", metavar="FILE", help="Write them to .csv or .xlsx.")]
SourceNumber = Annotated[int, Argument(metavar="NUMBER", help="The source's number, from `log`.")]
BackupFile = Annotated[Path, Argument(metavar="FILE", help="With the ending .zip, it holds the lots' files too.")]
_STATUSES = (
    "A pack: planned, built, shipped, returned, cancelled or dismantled. "
    "A cell: in-stock, reserved, built, shipped, failed or recycled."
)
Status = Annotated[str, Option("--status", metavar="STATUS", help=_STATUSES)]


def _opened(folder: Path, *, create: bool = False) -> "Workspace":
    from cellsift.api.workspace import shell_workspace

    if not create and not folder.exists():
        remedy = "Go to the folder that has yours, or name it with {@workspace}. {@stock.add} starts a new one"
        raise cellsift.InputError("no-workspace", "there is no stock in {folder}", remedy, folder=folder.absolute())
    return shell_workspace(folder, "command line", command_line_option)


def _report(change: "StockChange") -> None:
    warn(change.warnings)
    say(change.done)


def _report_sheet(result: "Regrouping", output: Path) -> None:
    warn(result.warnings)
    say(*summaries.sheet_lines(result), f"Open {output / 'report.html'} for the build sheet and the labels.")


@command(
    app,
    *_SIGNED,
    same_cells=(bool, "", "Ids that other lots have are the same cells."),
    new_cells=(bool, "", "Ids that other lots have are other cells."),
    date=(str, "2026-03-31", "The day of tests whose files name none."),
)
def add(
    results: Annotated[Path, Argument(metavar="RESULTS_DIR", help="A folder that `cellsift screen` wrote.")],
    lot: Annotated[str, Option(metavar="NAME", help="The lot. If it exists, this is a new screening of it.")],
    workspace: Stock = USUAL,
    **options: Any,
) -> None:
    """Add the cells of a screening."""
    is_new, stock = not workspace.exists(), _opened(workspace, create=True)
    if is_new:
        say(f"A new stock was started in {workspace.absolute()}")
    _report(stock.add(results, lot, **options))


@command(
    app,
    *(*_SIGNED, "config"),
    lot=(str, "NAME", "The lot of the ids, if a table has no column lot."),
    pack=(str, "SERIAL", "The pack whose logs the files are."),
)
def record(tables: Tables, workspace: Stock = USUAL, **options: Any) -> None:
    """Record later capacities, storage voltages, damage and notes; or a pack's test or log."""
    _report(_opened(workspace).record(tables, **options))


@command(app, "lot", "status", output=(Path, "FILE", "Write every cell to .csv, .parquet or .xlsx."))
def list_(workspace: Stock = USUAL, force: Force = False, **options: Any) -> None:
    """Show what is in stock, each lot's yield, and the packs."""
    stock, output = _opened(workspace), options.pop("output", None)
    say(*summaries.overview_lines(stock.overview(**options)))
    if output:
        cells = stock.list(**options)
        say(f"\nWrote {count(cells.table.height, 'cell')} to {cells.write(output, force=force)}.")


@command(app, "packs", "lot", *_SIGNED, "mix_sizes", "max_check_age_days", "config", "seed", "jobs")
def plan(layout: Layout, output: Folder, workspace: Stock = USUAL, force: Force = False, **options: Any) -> None:
    """Plan packs from the free cells, and reserve them."""
    _report_sheet(with_progress(_opened(workspace).plan, layout, output, force=force, **options), output)


@command(app, *_SIGNED, back=(bool, "", "Take back a pack's last step, such as a return, as a mistake."))
def set_(names: Names, status: Status, workspace: Stock = USUAL, **options: Any) -> None:
    """Set the status of packs or cells."""
    _report(_opened(workspace).set(names, status, **options))


@command(app, "operator", "date")
def hold(cells: Cells, note: Reason, workspace: Stock = USUAL, **options: Any) -> None:
    """Keep cells out of packs until each one's question is answered."""
    _report(_opened(workspace).hold(cells, note=note, **options))


@command(app, "operator", "date", flag=(str, "FLAG", "Only this flag, such as self-discharge."))
def clear(cells: Cells, note: Reason, workspace: Stock = USUAL, **options: Any) -> None:
    """Clear the safety flags of cells, or the hold of a pack, with a reason."""
    _report(_opened(workspace).clear(cells, note=note, **options))


@command(
    app,
    *_SIGNED,
    same_as=(str, "LOT", "Each is the same cell as in this lot."),
    new_cells=(bool, "", "Each is another cell than those of other lots."),
)
def identify(cells: Namesakes, workspace: Stock = USUAL, **options: Any) -> None:
    """Say whether cells are the same as those of their ids in another lot."""
    if bool(options.setdefault("same_as", None)) == options.pop("new_cells", False):
        raise cellsift.UsageError("missing-option", "give either {@same_as:LOT} or {@new_cells}")
    _report(_opened(workspace).identify(cells, **options))


@command(app, "lot", *_SIGNED, state=(str, "STATE", "sound, damaged or missing (default: by the note)."))
def replace(cells: Cells, output: Folder, workspace: Stock = USUAL, force: Force = False, **options: Any) -> None:
    """Swap a cell of a pack for the best free one."""
    _report_sheet(_opened(workspace).replace(cells, output, force=force, **options), output)


@command(app, *_SIGNED)
def rebalance(pack: Pack, output: Folder, workspace: Stock = USUAL, force: Force = False, **options: Any) -> None:
    """Accept the further swaps that `replace` has offered."""
    _report_sheet(_opened(workspace).rebalance(pack, output, force=force, **options), output)


@command(app, "lot")
def questions(output: QuestionsFile, workspace: Stock = USUAL, force: Force = False, **options: Any) -> None:
    """Write the questions that hold cells. The answered file goes back in through `record`."""
    asked = _opened(workspace).questions(**options)
    say(f"Wrote {count(asked.table.height, 'question')} to {asked.write(output, force=force)}.")
    if asked.table.height:
        say(f"Fill in the column answer, and then run: cellsift stock record {output}")


@command(app, "lot")
def log(workspace: Stock = USUAL, **options: Any) -> None:
    """List each source: its number, date, operator and name."""
    say(*summaries.log_lines(_opened(workspace).log(**options).table.to_dicts()))


@command(app, "operator", "date")
def undo(number: SourceNumber, note: Reason, workspace: Stock = USUAL, **options: Any) -> None:
    """Take back a source as a whole. Both steps stay in the history."""
    _report(_opened(workspace).undo(number, note=note, **options))


@command(app)
def trace(name: Name, as_json: AsJson = False, workspace: Stock = USUAL) -> None:
    """Show all that is known of a pack or a cell."""
    traced = _opened(workspace).trace(name)
    if as_json:
        print(json.dumps(traced, indent=2))
    else:
        say(*(summaries.pack_lines if traced["kind"] == "pack" else summaries.cell_lines)(traced))


@command(
    app,
    details=(Path, "FILE.toml", "The maker's own details, for the passport."),
    current=(str, "30A", "A design current, for the voltage sag and heat on the datasheet."),
)
def documents(name: Name, output: Folder, workspace: Stock = USUAL, force: Force = False, **options: Any) -> None:
    """Write a cell's certificate, or a pack's datasheet, label, build sheet and draft passport."""
    written = _opened(workspace).documents(name, output, force=force, **options)
    warn(written.warnings)
    say(*summaries.document_lines(written))


@command(app)
def backup(file: BackupFile, workspace: Stock = USUAL, force: Force = False) -> None:
    """Copy the stock. It is safe while the web app runs."""
    _opened(workspace).backup(file, force=force)
    is_zip = file.suffix.lower() == ".zip"
    say(f"Wrote {file}. " + TO_RESTORE.format("unpack it" if is_zip else "copy it, as workspace.sqlite,"))
    if not is_zip:
        say("It has all cells, packs and history. A name that ends in .zip also keeps uploads, reports and models.")
