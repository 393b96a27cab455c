"""A controller of your own. Simulated transmons stand in for the instruments.

qec-torch check-controller examples/my_controller.py:MyController
qec-torch train --controller examples/my_controller.py:MyController --out run
"""

import numpy as np

from qec_torch import adapters, pulses


class MyController:
    def __init__(self, circuit, controls=None):
        # With --chip, `controls` has your chip's pulses. Replace, freeze or share gates before compiling.
        self.controls = controls or pulses.Controls.for_circuit(circuit)
        self.program = self.controls.compile(dt=1e-9)
        self.sweep_bits = np.zeros(circuit.num_sweep_bits, bool)  # A schedule plays none.
        self.rack = adapters.SimulatedRack(self.controls, dt=1e-9)  # Connect to your instruments instead.
        self.loaded = None

    def play(self, candidates, shots):
        """Bits [candidates, shots, measurements]. Raise ConnectionError or TimeoutError to get a retry."""
        # For candidate i, pulses.blocks(schedule, i) lists the instructions, and
        # pulses.render(schedule, i) gives each channel's samples with phases and predistortion applied.
        self.loaded = self.program.schedule(candidates)
        return adapters.Shots(self.rack.acquire(self.loaded, shots), self.sweep_bits)

    def hold(self, values):
        """Upload one calibration, and leave it there."""
        self.loaded = self.program.schedule(values)
