import json
from functools import partial

import pytest
import stim
from moving_memories import by_ancillas, colour_checks, mid_out, surface_checks

from qec_torch import circuits
from qec_torch.core.tape.reading import read
from qec_torch.core.tape.writing import to_circuit
from qec_torch.graph.cycles import Cycles, infer_cycles


def surface(d, rounds, **options):
    return by_ancillas(surface_checks(d), rounds, **options)


MEMORIES = {
    "alternating": surface,
    "three sets": partial(surface, sets=3),
    "walking": partial(surface, walks=True),
    "cxswap": partial(surface, gate="CXSWAP"),
    "iswap": partial(surface, gate="ISWAP", walks=True),
    "without reset": partial(surface, sets=1, reset=False),
    "flags": partial(surface, flags=True),
    "flags, X and then Z": partial(surface, flags=True, layers=2),
    "colour": lambda d, rounds: by_ancillas(colour_checks(d), rounds, layers=2),
    "mid-out": lambda d, rounds: mid_out(d - 1, rounds),
    "mid-out cxswap": lambda d, rounds: mid_out(d - 1, rounds, gate="CXSWAP"),
}


@pytest.mark.parametrize(("distance", "rounds"), [(3, 2), (3, 3), (3, 4), (3, 8), (5, 7)])
@pytest.mark.parametrize("name", MEMORIES)
def test_a_check_is_the_same_whichever_qubit_measures_it(name, distance, rounds):
    circuit = MEMORIES[name](distance, rounds)
    circuit.detector_error_model()  # Stim agrees that its detectors are deterministic.
    counted = infer_cycles(read(circuit))
    assert counted.count == rounds
    assert rounds < 4 or not counted.is_guess


def test_repeat_blocks_change_nothing():
    looped = to_circuit(read(surface(3, 13)))
    assert "REPEAT" in str(looped)
    assert infer_cycles(read(looped)) == Cycles(13)


def test_checks_that_are_measured_one_at_a_time():
    assert infer_cycles(read(surface(3, 9, layers=8))) == Cycles(9)


@pytest.mark.parametrize("rounds", [4, 7])
def test_the_gates_of_a_final_readout_are_no_cycle(rounds):
    assert infer_cycles(read(mid_out(2, rounds, ends_mid_cycle=True))).count == rounds


@pytest.mark.parametrize("rounds", [2, 3, 4, 5, 10])
@pytest.mark.parametrize(
    "task", ["repetition_code:memory", "surface_code:unrotated_memory_z", "color_code:memory_xyz"]
)
def test_stims_memories_are_no_guess(task, rounds):
    assert infer_cycles(read(stim.Circuit.generated(task, distance=3, rounds=rounds))) == Cycles(rounds)


def test_an_encoder_is_no_cycle():
    assert infer_cycles(read(stim.Circuit("CX 40 41\n" * 30) + surface(3, 6))) == Cycles(6)


def test_perfect_measurements_at_the_ends_are_no_cycles():
    compare = "DETECTOR rec[-1] rec[-2]\n"
    circuit = stim.Circuit(f"MPP Z0*Z1\nREPEAT 5 {{\nMPP(0.01) Z0*Z1\n{compare}}}\nMPP Z0*Z1\n{compare}")
    assert infer_cycles(read(circuit)).count == 5


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("bacon_shor_crumble", (3, False)),
        ("color_phenom_mpp_d5_r5", (5, True)),
        ("color_superdense_cz_si1000_d5_r5", (5, False)),
        ("floquet_hyperbolic_n16_sd6", (32, True)),
        ("honeycomb_crumble", (6, True)),
        ("surface_hex_3cz_d3_r12", (12, False)),
        ("surface_xzzx_crumble", (3, False)),
    ],
)
def test_other_peoples_circuits(shared, name, expected):
    assert infer_cycles(read(stim.Circuit.from_file(shared / "circuits" / f"{name}.stim"))) == Cycles(
        *expected
    )


# One ancilla measures two checks in turn, so this is 4 cycles to some and 8 rounds to others.
IN_TURN = """
R 0 1 2 3
CX 0 3 1 3
MR 3
DETECTOR rec[-1]
CX 1 3 2 3
MR 3
DETECTOR rec[-1]
REPEAT 3 {
    CX 0 3 1 3
    MR 3
    DETECTOR rec[-1] rec[-3]
    CX 1 3 2 3
    MR 3
    DETECTOR rec[-1] rec[-3]
}
M 0 1 2
DETECTOR rec[-3] rec[-2] rec[-5]
DETECTOR rec[-2] rec[-1] rec[-4]
OBSERVABLE_INCLUDE(0) rec[-1]
"""


def test_decode_says_when_the_count_is_a_guess(cli, tmp_path):
    def decoded(circuit, *flags):
        circuit.to_file(tmp_path / "c.stim")
        (tmp_path / "m.01").write_text("0" * circuit.num_measurements)
        return cli("decode", tmp_path / "c.stim", "--measurements", tmp_path / "m.01", *flags)[1]

    unclear = stim.Circuit(IN_TURN)
    assert "4 cycles is a guess" in decoded(unclear)
    result = json.loads(decoded(unclear, "--json"))
    assert (result["cycles"], result["cycles_is_guess"]) == (4, True)
    assert "--cycles" in result["cycles_note"]
    assert "is a guess" not in decoded(unclear, "--cycles", 8) + decoded(circuits.surface_code(3, 4))


def test_a_run_says_when_the_count_is_a_guess(cli, tmp_path):
    (tmp_path / "c.stim").write_text(IN_TURN)
    run = tmp_path / "run"
    flags = "--model", "quadratic", "--epochs", 1, "--eval-shots", 100
    status, out, err = cli("train", tmp_path / "c.stim", "--out", run, *flags)
    assert status == 0, err
    assert cli("report", run)[0] == 0
    for text in (out, (run / "summary.json").read_text(), (run / "report.html").read_text("utf-8")):
        assert "4 cycles is a guess" in text
        assert "--cycles" in text
    assert json.loads((run / "summary.json").read_text())["cycles_is_guess"] is True
