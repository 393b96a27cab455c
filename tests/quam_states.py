"""A QUAM state of two qubits, as plain data, and the ways in which tests use it."""

import json

import stim

from qec_torch import pulses
from qec_torch.adapters.shared.chips.formats import import_chip

CIRCUIT = stim.Circuit("R 0 1\nX 0 1\nTICK\nSQRT_X 0 1\nTICK\nCZ 0 1\nTICK\nM 0 1")
X180 = "qubits/a/xy/operations/x180_drag"
MACRO = "qubit_pairs/a-b/macros/cz_unipolar"
QUAMS_CZ = "quam.examples.superconducting_qubits.cz_implementation.CZImplementation"


def pulse(kind, **fields):
    return {**fields, "__class__": f"quam.components.pulses.{kind}"}


def _qubit(name, port, frequency):
    common = {"axis_angle": 0, "anharmonicity": f"#/qubits/{name}/anharmonicity"}
    borrowed = {field: f"#../x180_drag/{field}" for field in ("length", "alpha")}
    operations = {
        "x180": "#./x180_drag",
        "x180_drag": pulse("DragCosinePulse", length=32, amplitude=0.2, alpha=-0.6, detuning=-3e6, **common),
        "x90": pulse("DragCosinePulse", amplitude=0.101, **borrowed, **common),
    }
    drive = {"operations": operations, "opx_output": f"#/ports/mw_outputs/con1/1/{port}"}
    flux = {"const": pulse("SquarePulse", length=36, amplitude=0.07)}
    return {
        "id": name,
        "xy": drive | {"intermediate_frequency": frequency - 5e9},
        "z": {"operations": flux, "opx_output": f"#/wiring/qubits/{name}/z"},
        "anharmonicity": 205e6,
        "T1": 40e-6,
    }


def state():
    macro = {"flux_pulse_qubit": "#/qubits/b/z/operations/const", "phase_shift_control": 0.25}
    pair = {"id": "a-b", "qubit_control": "#/wiring/control", "qubit_target": "#/qubits/a"}
    pair["macros"] = {"cz": "#./cz_unipolar", "cz_unipolar": macro | {"__class__": "quam_lab.CZGate"}}
    place = [{"controller_id": "con1", "fem_id": 1, "port_id": port} for port in (1, 2)]
    flux = {"__class__": "quam.components.ports.LFFEMAnalogOutputPort", "fem_id": 2}
    drive = {"band": 2, "upconverter_frequency": 5e9}
    lines = {"1": place[0] | flux, "2": place[1] | flux | {"exponential_filter": [[0.02, 50.0]]}}
    wires = {name: {"z": f"#/ports/analog_outputs/con1/2/{port}"} for port, name in enumerate("ab", 1)}
    return {
        "qubits": {"a": _qubit("a", 1, 4.8e9), "b": _qubit("b", 2, 5.4e9)},
        "qubit_pairs": {"a-b": pair},
        "ports": {
            "analog_outputs": {"con1": {"2": lines}},
            "mw_outputs": {"con1": {"1": {"1": place[0] | drive, "2": place[1] | drive}}},
        },
        "wiring": {"qubits": wires, "control": "#/qubits/b"},
        "__class__": "quam_lab.Lab",
    }


def edited_state(edits):
    """With the values at some paths, such as `qubits/a/T1`, replaced."""
    tree = state()
    for path, value in edits.items():
        *parents, last = path.split("/")
        holder = tree
        for key in parents:
            holder = holder[key]
        holder[last] = value
    return tree


def edited(folder, edits):
    (folder / "state.json").write_text(json.dumps(edited_state(edits)))
    return folder / "state.json"


def account_of(source):
    return " ".join(str(import_chip(source)).split())


def saved(state, folder):
    """As quam saves it, with the wiring in a file of its own."""
    folder.mkdir(exist_ok=True)
    (folder / "wiring.json").write_text(json.dumps({"wiring": state["wiring"]}))
    (folder / "state.json").write_text(
        json.dumps({k: v for k, v in state.items() if k != "wiring"}, indent=4)
    )
    return folder


def controls_of(source, **options):
    return pulses.Controls.for_circuit(CIRCUIT, chip=import_chip(source, **options).chip, qubits=["a", "b"])


def moved(controls):
    """Every parameter, as learning would leave it."""
    space = controls.parameter_space()
    controls.assign(space.values + 0.7 * space.scale)
    return controls
