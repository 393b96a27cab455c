import numpy as np
import pytest
import qiskit
from played_pulses import DATASHEET, controls_for, infidelity, scattered, unitary_of
from read_back import needs_dynamics

from qec_torch import pulses
from qec_torch.adapters.export import Playlist, to_qiskit_calibrations, to_qiskit_schedule
from qec_torch.core.errors import InputError

HAS_PULSES = qiskit.__version__.startswith("1.")
needs_qiskit_1 = pytest.mark.skipif(not HAS_PULSES, reason="needs Qiskit 1.x: run `make test-stacks`")


def qutrit_unitary(schedule):
    """By qiskit-dynamics, for a 5 GHz transmon written in the laboratory frame."""
    from qiskit_dynamics import Solver

    lowering, frequency = np.diag([1, np.sqrt(2)], 1), 5e9
    number = lowering.T @ lowering
    solver = Solver(
        static_hamiltonian=2 * np.pi * (frequency * number + np.diag([0, 0, DATASHEET.anharmonicity])),
        hamiltonian_operators=[2 * np.pi * DATASHEET.drive_strength * (lowering + lowering.T)],
        rotating_frame=2 * np.pi * frequency * number,
        rwa_cutoff_freq=frequency,
        rwa_carrier_freqs=[frequency],
        hamiltonian_channels=["d0"],
        channel_carrier_freqs={"d0": frequency},
        dt=1e-9,
    )
    span = [0, schedule.duration * 1e-9]
    return solver.solve(span, np.eye(3, dtype=complex), schedule, method="scipy_expm", max_dt=0.25e-9).y[-1]


def calibrations_of(controls, **options):
    gates = [name for name in controls.gates if not name.startswith("PHASE")]
    return to_qiskit_calibrations((Playlist.of(controls, gate=name) for name in gates), **options)


@pytest.mark.skipif(HAS_PULSES, reason="needs Qiskit 2")
def test_qiskit_2_is_told_what_to_use():
    playlist = Playlist.of(controls_for("X 0"), gate="X(0)")
    for convert in (to_qiskit_schedule, lambda gate: to_qiskit_calibrations([gate])):
        with pytest.raises(InputError, match=r"removed in 2.0. Export to openpulse or npz"):
            convert(playlist)


@needs_dynamics
@pytest.mark.parametrize(("alpha", "expected"), [(0, 1.063e-2), (0.5, 5.68e-5), (1, 1.108e-2)])
def test_qiskit_dynamics_finds_qutips_error_for_a_pi_pulse(alpha, expected):
    controls = controls_for("X 0")
    controls.replace("X", pulses.Drag(alpha=alpha))
    played = qutrit_unitary(to_qiskit_schedule(Playlist.of(controls, gate="X(0)")))
    # Holding each sample for 1 ns accounts for the difference from the smooth pulse.
    assert infidelity(played, unitary_of("X 0")) == pytest.approx(expected, rel=0.02, abs=2e-5)


@needs_dynamics
def test_a_users_circuit_with_our_calibrations_plays_its_unitary():
    circuit = qiskit.QuantumCircuit(1)
    circuit.sx(0), circuit.s(0), circuit.sx(0), circuit.rz(-np.pi / 2, 0), circuit.x(0)
    circuit.calibrations = calibrations_of(controls_for("SQRT_X 0\nTICK\nS 0\nTICK\nX 0"))
    # With a carrier of exp(+iωt), rz(θ) is a shift by +θ.
    shift = qiskit.pulse.Schedule(qiskit.pulse.ShiftPhase(-np.pi / 2, qiskit.pulse.DriveChannel(0)))
    circuit.add_calibration("rz", [0], shift, [-np.pi / 2])
    schedule = qiskit.schedule(
        circuit, inst_map=qiskit.pulse.InstructionScheduleMap(), meas_map=[[0]], dt=1e-9
    )
    ideal = qiskit.quantum_info.Operator(circuit).data
    assert infidelity(qutrit_unitary(schedule), ideal) < 2e-4
    assert infidelity(qutrit_unitary(schedule), ideal.conj()) > 0.7


@needs_qiskit_1
def test_calibrations_share_one_numbering_of_control_channels():
    controls = scattered(controls_for("H 0\nCZ 0 1 1 2\nM 0 1 2"))
    calibrations = calibrations_of(controls)
    assert calibrations["cz"].keys() == {(pair, ()) for pair in [(0, 1), (1, 0), (1, 2), (2, 1)]}
    first, second = ({c.name for c in calibrations["cz"][pair, ()].channels} for pair in [(0, 1), (1, 2)])
    assert (first, second) == ({"d0", "d1", "u0", "u2", "u3"}, {"d1", "d2", "u1", "u3", "u4"})
    with pytest.raises(InputError, match="no index for coupler_0_1, coupler_1_2, flux_1, flux_2"):
        calibrations_of(controls, control_channels={"flux_0": 0})
    with pytest.raises(InputError, match="a whole circuit depends on its context"):
        to_qiskit_calibrations([Playlist.of(controls)])


@needs_qiskit_1
def test_memory_slots_follow_the_record():
    block = to_qiskit_schedule(Playlist.of(controls_for("REPEAT 3 {\nM 4 2\nTICK\n}")))
    instructions = qiskit.pulse.transforms.block_to_schedule(block).instructions
    acquired = {
        i.mem_slot.index: (t, i.channel.index) for t, i in instructions if isinstance(i, qiskit.pulse.Acquire)
    }
    assert [acquired[slot] for slot in range(6)] == [(504 * k, q) for k in range(3) for q in (4, 2)]
