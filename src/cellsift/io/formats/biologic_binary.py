"""BioLogic's binary .mpr files. They have only GPL readers, so they are recognised and refused."""

from typing import NoReturn

from cellsift.core.errors import InputError
from cellsift.core.settings import ReadOptions
from cellsift.io.source import Source


class BioLogicBinary:
    name = "BioLogic .mpr"

    def sniff(self, source: Source) -> float:
        return float(source.container == "mpr")

    def read(self, source: Source, options: ReadOptions) -> NoReturn:
        remedy = "Export it as text in EC-Lab or BT-Lab (Experiment, Export as Text), and give the .mpt or .txt file"
        raise InputError("biologic-binary", "BioLogic's binary .mpr files are not read", remedy)


READER = BioLogicBinary()
