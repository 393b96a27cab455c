"""LabOne Q from the command line, on emulated instruments, whose bits are not real.

For your own rack, make and connect your `Session` here, and map each channel to its logical signal.
With `--chip`, the controls are that chip's. Without it they are the simulated chip's, and not fit for yours.
"""

from qec_torch import adapters, pulses


def connect(circuit, controls=None):
    controls = controls or pulses.Controls.for_circuit(circuit)
    session, signals = adapters.emulated_session(controls)  # {"drive_0": "chip/drive_0", ...}
    return adapters.LabOneQController(session, controls, signals, shots=1000)
