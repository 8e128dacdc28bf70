"""BioLogic's text exports. Its binary files have only GPL readers, so they are recognised and refused."""

from collections.abc import Iterator

from cellsift.core.errors import InputError
from cellsift.core.records import Record
from cellsift.core.settings import ReadOptions
from cellsift.io.source import Source
from cellsift.io.tables.table_format import TableFormat


class Binary:
    name = "BioLogic .mpr"

    def sniff(self, source: Source) -> float:
        return float(source.container == "mpr")

    def read(self, source: Source, options: ReadOptions) -> Iterator[Record]:
        raise InputError(
            "BioLogic's binary .mpr files are not read. Export it as text in EC-Lab or BT-Lab (Experiment, Export as "
            "Text), and give the .mpt or .txt file."
        )


READERS = (
    Binary(),
    TableFormat(
        "BioLogic",
        signs=("labasciifile", "times ewev ima", "times ecellv ima"),
        columns={
            "voltage_v": "Ecell|Ewe-Ece|Ewe",
            "step": "Ns",
            "state": "",
            "charged_ah": "Q charge",
            "discharged_ah": "Q discharge",
            "z_real_ohm": "Re(Z)",
            "z_imag_ohm": "Im(Z)",
        },
    ),
)
