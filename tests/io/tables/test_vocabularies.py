"""The headers under which people keep a cell's id and its resistance."""

import pytest

import cellsift

from helpers import read, write

RESISTANCE = (
    "ESR|DCIR|ACIR|DC IR|AC IR|IR (mΩ)|Ri|Z 1kHz|Z @ 1 kHz (mOhm)|impedance|Impedance (1 kHz)|mOhm|mΩ|milliohms"
    "|ESR (milliohms)|ACIR (mΩ @ 1kHz)|IR_1kHz_mohm|IR (m?)"
)


@pytest.mark.parametrize("header", RESISTANCE.split("|"))
def test_resistance(tmp_path, header):
    (table,) = read(write(tmp_path, f"ID,capacity_ah,{header}\na,2.1,45\nb,2.2,210\n"))
    assert table.known["resistance_mohm"].to_list() == [45, 210]


@pytest.mark.parametrize("header", ["Iout,Vbat", "Ibat (A),U_bat (V)", "I_load,Vcell", "Load current,Vout", "I,batt_V"])
def test_a_symbol_with_its_place(tmp_path, header):
    (trace,) = read(write(tmp_path, f"time_s,{header},Vin\n0,0,3.7,12\n1,-1,3.6,12\n2,-1,3.5,12\n"))
    assert (trace.current_a.tolist(), trace.voltage_v.tolist()) == ([0, -1, -1], [3.7, 3.6, 3.5])


def test_megaohms_are_no_internal_resistance(tmp_path):
    (table,) = read(write(tmp_path, "ID,capacity_ah,MΩ\na,2.1,450\nb,2.2,500\n"))
    assert table.other.columns == ["MΩ"]


@pytest.mark.parametrize("header", ["Cell #", "#", "No.", "Nr", "№", "Number"])
def test_a_running_number_is_the_id_only_where_there_is_no_better(tmp_path, header):
    (table,) = read(write(tmp_path, f"{header},capacity_ah,Time,ocv_v\n1,2.1,2:10,4\n2,2.2,2:14,4\n3,2.0,2:01,4\n"))
    assert table.known["cell_id"].to_list() == ["1", "2", "3"]
    if header != "Cell #":
        (table,) = read(write(tmp_path, f"{header},Barcode,capacity_ah\n1,a,2.1\n2,b,2.2\n", "both.csv"))
        assert table.known["cell_id"].to_list() == ["a", "b"]


def test_the_numbered_rows_of_a_log_are_no_cells(tmp_path):
    log = write(tmp_path, "No.,Time (s),Voltage (V),Capacity (Ah)\n1,0,4.1,0\n2,600,3.9,0.5\n3,1200,3.7,1\n")
    with pytest.raises(cellsift.InputError, match="current"):
        read(log)
