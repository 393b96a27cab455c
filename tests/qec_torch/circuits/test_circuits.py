import pytest

from qec_torch import InputError, circuits
from qec_torch.adapters import QuadraticDevice


def with_noise(circuit):
    device = QuadraticDevice(circuit)
    return device.noisy_circuit(device.optimal_values())


@pytest.mark.parametrize("basis", "XZ")
@pytest.mark.parametrize(("distance", "rounds"), [(2, 2), (3, 1), (4, 3), (5, 5)])
@pytest.mark.parametrize("code", [circuits.surface_code, circuits.repetition_code])
def test_matchable_codes_have_their_distance(code, distance, rounds, basis):
    circuit = code(distance, rounds, basis=basis)
    assert len(with_noise(circuit).shortest_graphlike_error(ignore_ungraphlike_errors=False)) == distance
    assert circuit.missing_detectors().num_detectors == 0


@pytest.mark.parametrize("basis", "XZ")
@pytest.mark.parametrize("distance", [3, 5])
def test_the_colour_code_has_its_distance(distance, basis):
    circuit = circuits.color_code(distance, 3, basis=basis)
    assert circuit.num_qubits == (3 * distance**2 - 1) // 2
    assert circuit.missing_detectors().num_detectors == 0
    # Exhaustive at distance 3; at 5, over chains that never flip more than four detectors.
    widest = circuit.num_detectors if distance == 3 else 4
    shortest = with_noise(circuit).search_for_undetectable_logical_errors(
        dont_explore_detection_event_sets_with_size_above=widest,
        dont_explore_edges_with_degree_above=widest,
        dont_explore_edges_increasing_symptom_degree=False,
        canonicalize_circuit_errors=True,
    )
    assert len(shortest) == distance


def test_a_sub_patch_uses_the_larger_codes_qubits_and_pairs():
    whole = circuits.surface_code(7, 2)
    for offset in [(0, 0), (2, 4), (4, 4)]:
        patch = circuits.surface_code(3, 2, within=7, offset=offset)
        assert patch.get_final_qubit_coordinates().items() <= whole.get_final_qubit_coordinates().items()
        assert {*QuadraticDevice(patch).factor_graph.space.names} < {
            *QuadraticDevice(whole).factor_graph.space.names
        }
        assert len(with_noise(patch).shortest_graphlike_error()) == 3


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: circuits.surface_code(1), "distance"),
        (lambda: circuits.surface_code(10**9), "limit"),
        (lambda: circuits.repetition_code(3, 0), "rounds"),
        (lambda: circuits.surface_code(basis="Y"), "basis"),
        (lambda: circuits.surface_code(3, within=5, offset=(1, 0)), "even offsets"),
        (lambda: circuits.color_code(4), "odd"),
    ],
)
def test_mistakes_are_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
