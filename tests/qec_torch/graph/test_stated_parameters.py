"""What a lab's own parameters reach, against Stim's error model, and how their table reads."""

import csv
import math

import pytest
import stim
import torch

from qec_torch import FactorGraph, InputError, read_calibration, write_calibration
from qec_torch.cli.start_option import read_start
from qec_torch.files.parameters import read_parameters
from qec_torch.graph.stated import Parameter

MIXED = stim.Circuit("""
    RX 0 1
    R 2 3 4 5 12
    CNOT 0 2
    MPP X0*X2 Z0*Z2
    DETECTOR rec[-1]
    DETECTOR rec[-2]
    I 3
    SPP Z3*Z4*Z5
    HERALDED_ERASE(0) 4
    MPAD 0
    MR 3
    DETECTOR rec[-1]
    CX rec[-1] 12
    MZZ 4 5
    DETECTOR rec[-1]
    MRX 1
    DETECTOR rec[-1]
    MX 1
    DETECTOR rec[-1]
    M 3 !12
    DETECTOR rec[-1]
    DETECTOR rec[-2]
    H 3
""")
SURFACE = stim.Circuit.generated("surface_code:rotated_memory_x", distance=3, rounds=3)


def applications(circuit):
    """Each as (name, qubits, text); annotations and noise have no qubits."""
    for instruction in circuit.flattened():
        data = stim.gate_data(instruction.name)
        if not (data.is_unitary or data.is_reset or data.name[0] == "M") or data.name == "MPAD":
            yield data.name, (), instruction
            continue
        for group in instruction.target_groups():
            targets = stim.target_combined_paulis(group) if data.takes_pauli_targets else group
            qubits = tuple(t.value for t in group if t.qubit_value is not None)
            yield data.name, qubits, stim.CircuitInstruction(data.name, targets)


def flipped(circuit, noisy_qubits):
    """The detectors in Stim's error model, with noise around each application on `noisy_qubits` of it."""
    noisy = stim.Circuit()
    for name, qubits, instruction in applications(circuit):
        noise = stim.CircuitInstruction("DEPOLARIZE1", noisy_qubits(name, qubits), [0.01])
        for each in (noise, instruction, noise):
            noisy.append(each)
    errors = [e for e in noisy.detector_error_model(approximate_disjoint_errors=True) if e.type == "error"]
    return {t.val for error in errors for t in error.targets_copy() if t.is_relative_detector_id()}


def reached(circuit, *patterns):
    graph = FactorGraph.from_parameters(
        circuit, [Parameter(f"p{i}", 0, 1, x) for i, x in enumerate(patterns)]
    )
    return graph, [set(column.nonzero()[0].tolist()) for column in graph.mask.toarray().T]


@pytest.mark.parametrize("circuit", [MIXED, SURFACE], ids=["mixed", "surface"])
def test_each_gate_and_qubit_reaches_what_stim_says(circuit):
    gates = sorted({(name, qubits) for name, qubits, _ in applications(circuit) if qubits})
    singles = sorted({qubit for _, qubits in gates for qubit in qubits})
    patterns = [f"{name}({'-'.join(map(str, qubits[::-1]))})" for name, qubits in gates]
    graph, columns = reached(circuit, *patterns, *map(str, singles))

    def is_like(name, qubits, gate):  # One target stands for every gate of that name on it.
        return name == gate[0] and (
            set(qubits) == set(gate[1]) or (len(gate[1]) == 1 and gate[1][0] in qubits)
        )

    expected = [flipped(circuit, lambda n, q, g=g: q if is_like(n, q, g) else ()) for g in gates]
    expected += [flipped(circuit, lambda n, q, s=s: q if s in q else ()) for s in singles]
    assert columns == [{int(graph.component_of[d]) for d in detectors} for detectors in expected]
    assert len(set(map(frozenset, columns))) > 5


def test_a_bare_qubit_reaches_whatever_its_idling_can_flip():
    graph, (column,) = reached(SURFACE, "1")
    regions = SURFACE.detecting_regions()
    seen = [
        d.val for d, at in regions.items() if d.is_relative_detector_id() and any(x[1] for x in at.values())
    ]
    assert seen
    assert {int(graph.component_of[d]) for d in seen} <= column < set(range(graph.mask.shape[0]))


@pytest.mark.parametrize(
    ("pattern", "qubits"),
    [
        *(
            (x, (0, 2))
            for x in ("cnot(2-0)", "ZCX(0, 2)", "CX 0 2", "CX (0 \u2013 2)", "CX(*-2)", "0-2", "CX(0)")
        ),
        *((x, (0, 2)) for x in ("MPP(X2*X0)", "MPP(Z0-Z2)", "MPP(0,2)", "MPP X0*X2", "MPP(*)")),
        *(
            (x, (1, 3))
            for x in ("MX(1),MR(3)", "MX(1);MR(3)", "MR*(*)", "['MX(1)', 'H(3)']", "MX(1)H(3) S(9)")
        ),
        *((x, (3, 12)) for x in ("M(*)", "MZ", "M(3,12)", "M 3 12", "12, H(3)")),
        *((x, (12,)) for x in ("q12", "12.0", "M(1?)", "*(12)")),
        ("*", (0, 1, 2, 3, 4, 5, 12)),
    ],
)
def test_spellings_of_affects(pattern, qubits):
    assert reached(MIXED, pattern)[0].space.qubits == (qubits,)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,1,1,,M(1)", r"b: it reaches no gate.*writes RX\(1\), MRX\(1\), MX\(1\)"),
        ("b,1,1,,MPP(Y0-Y2)", "b: it reaches no gate"),
        ("b,1,1,,7", "b: it reaches no gate"),
        ("b,1,1,,", "b: .*affects is empty"),
        ("b,1,1,,H(3", "b: cannot read"),
        ("b,1,0,,H(3)", "b: its scale must be positive"),
        ("b,1,,,H(3)", "b: the scale is empty"),
        ("b,1,1,0.5,H(3)", "b: 1 is outside its bounds"),
        ("b,1,5,1,9,H(3)", "more cells than columns"),
        ("a,1,1,,H(3)", "a: .*line 2 has the same name"),
        ('"b\nc",1,1,,H(3)', "b\nc: a name must be one line"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(tmp_path, row, message):
    (tmp_path / "t.csv").write_text(f"name,value,scale,upper,affects\na,1,1,,*\n{row}\n")
    with pytest.raises(InputError, match=f"t.csv, line 3: {message}"):
        FactorGraph.from_parameters(MIXED, read_parameters(tmp_path / "t.csv"))


@pytest.mark.parametrize(
    ("header", "message"),
    [("name,value,affects", "no column `scale`"), ("name,value,scale,affects,uper", "upper?")],
)
def test_a_missing_or_misspelt_column_is_refused(tmp_path, header, message):
    (tmp_path / "t.csv").write_text(f"{header}\na,1,1\n")
    with pytest.raises(InputError, match=message):
        read_parameters(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "text",
    [
        "name,value,scale,unit,lower,upper,affects\nbias,-0.5,0.001,V,,2.5,H(3), MR(3)\n",
        'Knobs\n\nAffects;Max;Name;Scale;Value;Units;Note\r\n"H(3),MR(3)";2,5;bias;1E-3;\u22120,5;V;old\r\n;;;;\r\n',
        "name, value, scale, unit, min, max, affects\n# a note\n"
        '"bias"  , -.5 , .001, V, -inf, 2.5, "H(3),MR(3)" \n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_ordinary_spellings(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    expected = Parameter("bias", -0.5, 0.001, "H(3),MR(3)", unit="V", lower=-math.inf, upper=2.5)
    assert read_parameters(tmp_path / "t.csv") == [expected]


NAMES = [
    "a,b",
    'say "x"',
    "q[3]",
    "=1+1",
    "'=1+1",
    "'tis",
    "tis",
    "Δ\u2212",
    "Δ-",
    "δ-",
    "a\u00a0b",
    "*?",
    "#3",
    "-x",
    "name",
]


def test_any_name_survives_the_table_and_a_calibration(tmp_path):
    with (tmp_path / "t.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("name", "value", "scale", "affects"), *((x, 0, 1, "*") for x in NAMES)])
        file.write('" padded ",0,1,*\n"# quoted",0,1,*\n# skipped,0,1,*\n')
    space = FactorGraph.from_parameters(MIXED, read_parameters(tmp_path / "t.csv")).space
    assert space.names == (*NAMES, " padded ", "# quoted")
    values = torch.arange(len(space), dtype=torch.float64) / 7
    write_calibration(tmp_path / "c.csv", space, values)
    assert "\n=" not in (tmp_path / "c.csv").read_text("utf-8")
    back = read_calibration(tmp_path / "c.csv", space)
    assert (back.values.tolist(), back.missing, back.unused) == (values.tolist(), [], [])
    assert read_start(str(tmp_path / "c.csv"), space, None, log=None)[0].tolist() == values.tolist()


def test_a_guessed_code_page_is_reported(tmp_path, caplog):
    (tmp_path / "t.csv").write_bytes("name,value,scale,affects\nµ bias,0,1,*\n".encode("cp1252"))
    assert read_parameters(tmp_path / "t.csv")[0].name == "µ bias"
    assert "Windows-1252" in caplog.text
