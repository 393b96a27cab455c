import json
from importlib.util import find_spec
from pathlib import Path

import pytest

from qec_torch import InputError, circuits, pulses
from qec_torch.adapters.shared.chips.formats import import_chip


def metric(name, targets, value):
    return {"name": name, "targets": targets.split(), "values": [{"doubleVal": value}]}


def imported(tmp_path, metrics, kind="Calibration"):
    (tmp_path / "c.json").write_text(json.dumps({"cirq_type": kind, "metrics": {"metrics": metrics}}))
    return import_chip(tmp_path / "c.json")


def test_errors_become_pauli_errors_of_one_gate(tmp_path):
    result = imported(
        tmp_path,
        [
            {"name": "single_qubit_idle_t1_micros", "targets": ["q3_10"], "values": [{"int64Val": "21"}]},
            metric("single_qubit_idle_t1_micros", "3_9", "NaN"),
            metric("single_qubit_rb_average_error_per_gate", "3_10", 2e-3),
            metric("single_qubit_rb_pauli_error_per_gate", "3_9", 1e-3),
            metric("single_qubit_p00_error", "3_9", 0.01),
            metric("single_qubit_p11_error", "3_9", 0.02),
            metric("parallel_p11_error", "3_9", 0.05),
            metric("two_qubit_sycamore_gate_xeb_pauli_error_per_cycle", "3_9 3_10", 5e-3),
            metric("two_qubit_parallel_sycamore_gate_xeb_average_error_per_cycle", "3_10 3_9", 8e-3),
        ],
    )
    first, second = result.chip.qubits.values()
    assert (first.position, first.t1, second.t1) == ((9, 3), None, 21e-6)
    assert (first.readout_error, second.gate_error) == pytest.approx((0.03, 3e-3))
    assert result.chip.pairs["3_9", "3_10"].error == pytest.approx(10e-3 - 1e-3 - 3e-3)
    assert "a CZ is as good as the sycamore gate" in result.assumed


@pytest.mark.parametrize(
    ("metrics", "kind", "message"),
    [
        ([], "Circuit", "cirq_type must be Calibration, not 'Circuit'"),
        ([metric("xeb", "0_0 0_1", 0.99)], "Calibration", "has none of Cirq's metrics"),
        ([{"targets": ["0_0"]}], "Calibration", r"metrics\[0\]\.name is missing"),
        ([metric("parallel_p00_error", "0_0", "low")], "Calibration", r"doubleVal must be a number"),
    ],
)
def test_an_error_names_the_field_and_the_cause(tmp_path, metrics, kind, message):
    with pytest.raises(InputError, match=message):
        imported(tmp_path, metrics, kind)


def test_a_surface_code_is_placed_on_willow_away_from_its_worst_qubit(shared):
    chip = import_chip(shared / "chips/willow_calibration.json").chip
    assert (len(chip.qubits), len(chip.pairs)) == (105, 182)
    placed = pulses.Controls.for_circuit(circuits.surface_code(5, 2), chip=chip).patch.names.values()
    assert len(set(placed)) == 49
    assert max(chip.qubits, key=lambda name: chip.qubits[name].gate_error) not in placed


@pytest.mark.parametrize(("name", "size"), [("rainbow", (23, 32)), ("weber", (53, 86))])
def test_the_sycamore_chips_that_cirq_ships(name, size):
    if (package := find_spec("cirq_google")) is None:
        pytest.skip("cirq-google is not installed")
    (file,) = Path(package.origin).parent.glob(f"devices/calibrations/{name}*_calibration.json")
    chip = import_chip(file).chip
    assert (len(chip.qubits), len(chip.pairs)) == size
    assert all(qubit.t1 and qubit.gate_error and qubit.readout_error for qubit in chip.qubits.values())
