"""Qibolab from the command line, on its dummy platform, whose bits are random.

For your own lab, give `create_platform` the name of your platform on Qblox or Quantum Machines. With
`--chip`, the controls are that chip's; without it, they are the pulses that the platform has now.
"""

from qibolab import create_platform

from qec_torch.adapters import QibolabController


def connect(circuit, controls=None):
    return QibolabController(create_platform("dummy"), controls or circuit)
