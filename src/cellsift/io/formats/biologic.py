"""BioLogic's text exports."""

from cellsift.io.tables.table_format import TableFormat

READER = TableFormat(
    "BioLogic",
    signatures=("labasciifile", "times ewev ima", "times ecellv ima"),
    columns={
        "voltage_v": "Ecell|Ewe-Ece|Ewe",
        "step": "Ns",
        "state": "",
        "charged_ah": "Q charge",
        "discharged_ah": "Q discharge",
        "z_real_ohm": "Re(Z)",
        "z_imag_ohm": "Im(Z)",
    },
    signed=True,
)
