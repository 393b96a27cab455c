"""Which coherent errors add as amplitudes, against state vectors."""

from functools import reduce

import numpy as np
import pytest
import stim

from qec_torch import circuits, pulses
from qec_torch.adapters import SimulatedDevice
from qec_torch.adapters.simulation.transmon.interference import Terms, find_interference, pauli_bits, site
from qec_torch.core.tape.channels import ERRORS
from qec_torch.core.tape.reading import read

NO_FLOOR = "X_ERROR(1e-30) 0\n"
QUBITS = 3


def random_circuit(rng):
    """A detector on every record, and an observable on every Pauli, so that no error counts as harmless."""
    lines, fresh = [], 0
    for _ in range(14):
        a, b = rng.permutation(QUBITS)[:2]
        line = rng.choice(
            [f"H {a}", f"S {a}", f"SQRT_X {a}", f"Y {a}", f"CZ {a} {b}", f"CY {a} {b}", f"ISWAP {a} {b}"]
        )
        if fresh < 4 and rng.random() < 0.25:
            line, fresh = rng.choice([f"M {a}", f"MPP X{a}*Y{b}", f"R {a}"]), fresh + 1
        lines += [line, *["DETECTOR rec[-1]"] * line.startswith("M")]
    paulis = [f"{pauli}{qubit}" for qubit in range(QUBITS) for pauli in "XZ"]
    return stim.Circuit("\n".join(lines + [f"OBSERVABLE_INCLUDE({k}) {x}" for k, x in enumerate(paulis)]))


def purified(tape, faults):
    """The final state with each measurement and reset written into a fresh qubit, as a row for each fault."""
    size = QUBITS + 4

    def on(letters, qubits):
        factors = dict(zip(qubits, letters, strict=True))
        singles = [stim.PauliString(factors.get(q, "I")).to_unitary_matrix(endian="big") for q in range(size)]
        return reduce(np.kron, singles).astype(complex)

    states, fresh, one = np.zeros((len(faults), 2**size), complex), QUBITS, np.eye(2**size)
    states[:, 0] = 1
    for position, op in enumerate(map(tape.at, range(len(tape)))):
        if op.is_gate or op.name == "R":
            name, qubits = (op.name, op.qubits) if op.is_gate else ("SWAP", (*op.qubits, fresh))
            unitary = (
                stim.Tableau.from_named_gate(name)
                .to_unitary_matrix(endian="big")
                .reshape([2] * 2 * len(qubits))
            )
            tensor = np.moveaxis(states.reshape(-1, *[2] * size), np.add(qubits, 1), range(len(qubits)))
            moved = np.tensordot(unitary, tensor, len(qubits))
            states = np.moveaxis(moved, range(len(qubits)), np.add(qubits, 1)).reshape(len(faults), -1)
        elif op.adds_record:
            pauli = on(op.paulis[0], op.qubits)
            states = states @ ((one + pauli) / 2 + on("X", [fresh]) @ (one - pauli) / 2).T
        fresh += op.adds_record or op.name == "R"
        for row, (place, letters) in enumerate(faults):
            if place == position:
                states[row] = on(letters, op.qubits) @ states[row]
    return states


@pytest.mark.parametrize("seed", range(6))
def test_errors_add_as_their_final_states_overlap(seed):
    tape = read(random_circuit(np.random.default_rng(seed)))
    gates = [t for t in range(len(tape)) if tape.at(t).is_gate]
    faults = [(t, letters) for t in gates for letters in ERRORS[len(tape.at(t).qubits)]]
    stages = [
        (tape.at(t), site(tape.at(t).qubits, gates.index(t)) if t in gates else None)
        for t in range(len(tape))
    ]
    start = np.cumsum([0, *(4 ** len(tape.at(t).qubits) - 1 for t in gates)])
    terms = Terms(
        start, np.array([pauli_bits(letters) for _, letters in faults]), np.zeros(len(faults), bool)
    )
    found = find_interference(tape.expand_labelled(np.arange(len(tape)), stages), terms)

    ideal, *states = purified(tape, [(-1, ""), *faults])
    states, sums = np.array(states), found.sums.toarray()
    np.testing.assert_allclose(found.expectation, states @ ideal.conj(), atol=1e-5)
    is_kept = sums.any(axis=0)
    assert is_kept.mean() > 0.5
    overlaps = (states.conj() @ states.T)[is_kept][:, is_kept]
    np.testing.assert_allclose(sums[:, is_kept].conj().T @ sums[:, is_kept], overlaps, atol=1e-5)


def cost_of(text, sheet=None, **changes):
    circuit = stim.Circuit(NO_FLOOR + text.replace(";", "\nTICK\n"))
    controls = pulses.Controls.for_circuit(circuit, datasheet=sheet)
    device = SimulatedDevice(circuit, controls, miscalibration=0)
    space = device.factor_graph.space
    values = space.values.repeat(3, 1)
    for name, change in changes.items():
        values[1:, space.select(f"*.{name}")] += change * values.new_tensor([[1], [-1]])
    best, above, below = device.exact_rates(values).flatten().tolist()
    return (above + below) / 2 - best


TWO_LEVELS = pulses.Datasheet(anharmonicity=-2.1e9)
OVER_ROTATION = 2 * np.pi * 125e6 * 10e-9 * 0.004


@pytest.mark.parametrize(
    ("gates", "expected"),
    [
        ("SQRT_X 0; SQRT_X 0", np.sin(OVER_ROTATION) ** 2),
        ("SQRT_X 0; SQRT_X_DAG 0", 0.0),
        ("X 0; X 0; X 0", np.sin(1.5 * OVER_ROTATION) ** 2),
        ("X 0; S 0; X 0", 0.5 * OVER_ROTATION**2),
        ("X 0; M 0; X 0", 0.5 * OVER_ROTATION**2),
    ],
)
def test_over_rotations_add_or_cancel_unless_a_measurement_tells_them_apart(gates, expected):
    found = cost_of(f"R 0; {gates}; M 0\nDETECTOR rec[-1]", TWO_LEVELS, amplitude=0.004)
    assert found == pytest.approx(expected, abs=0.02 * OVER_ROTATION**2)


def test_a_cz_leaks_only_from_what_the_state_holds_of_11():
    def cost(preparation):
        text = f"R 0 1; {preparation}; CZ 0 1; M 0 1\nDETECTOR rec[-1]"
        return cost_of(text, coupler_detuning=20e6)

    whole = cost("X 0 1")
    assert whole > 1e-3
    assert cost("X 1\nH 0") == pytest.approx(whole / 2, rel=0.05)
    assert abs(cost("X 1")) < 0.02 * whole


def test_the_work_of_an_epoch_does_not_grow_with_the_rounds():
    short, long = (SimulatedDevice(circuits.surface_code(3, rounds)).noisy_tape for rounds in (8, 40))
    assert short.width == long.width
