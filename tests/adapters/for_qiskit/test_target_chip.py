import pytest
from qiskit.circuit import Measure
from qiskit.circuit.library import ECRGate, SXGate
from qiskit.transpiler import InstructionProperties, QubitProperties, Target

from qec_torch import adapters, circuits, pulses
from qec_torch.adapters.shared.chips.formats import import_chip


def test_errors_become_pauli_errors_and_dead_parts_are_avoided():
    def stated(duration, errors):
        return {qubits: InstructionProperties(duration, error) for qubits, error in errors.items()}

    target = Target(num_qubits=4, qubit_properties=[QubitProperties(t1=2e-4, t2=None, frequency=5e9)] * 4)
    target.add_instruction(SXGate(), stated(32e-9, {(0,): 2e-4, (1,): 2e-4, (2,): 2e-4, (3,): 1.0}))
    target.add_instruction(Measure(), stated(1.2e-6, {(qubit,): 0.01 for qubit in range(4)}))
    target.add_instruction(ECRGate(), stated(6e-7, {(1, 0): 8e-3, (0, 1): 1.0, (1, 2): 1.0, (2, 3): None}))
    imported = import_chip(target)
    chip, qubit = imported.chip, imported.chip.qubits["q0"]
    assert {key: pair.error for key, pair in chip.pairs.items()} == {("q0", "q1"): 0.01, ("q2", "q3"): None}
    assert (qubit.gate_error, qubit.t1, qubit.readout.duration) == pytest.approx((3e-4, 2e-4, 1.2e-6))
    assert [name for name, each in chip.qubits.items() if each.unusable] == ["q3"]
    assert not chip.has_reset
    assert imported.left["pairs whose gate failed to calibrate"] == ["q1-q2"]


@pytest.mark.parametrize("name", ["FakeFez", "FakeSherbrooke", "FakeManilaV2", "FakeMiami"])
def test_a_code_runs_on_the_working_part_of_an_ibm_chip(name):
    target = getattr(pytest.importorskip("qiskit_ibm_runtime.fake_provider"), name)().target
    chip, circuit = import_chip(target).chip, circuits.repetition_code(2, 2)
    assert (len(chip.qubits), chip.has_reset) == (target.num_qubits, "reset" in target.operation_names)
    (gate,) = {"cz", "ecr", "cx"}.intersection(target.operation_names)
    working = {frozenset(qubits) for qubits, stated in target[gate].items() if stated.error < 0.4}
    assert {frozenset(int(name[1:]) for name in pair) for pair in chip.pairs} == working
    controls = pulses.Controls.for_circuit(circuit, chip=chip)
    assert "X(0)" in controls.assumed
    rates = adapters.SimulatedDevice(circuit, controls).exact_rates(controls.parameter_space().values)
    assert 0 < rates.mean() < 0.25
