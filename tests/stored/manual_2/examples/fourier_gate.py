"""Train a gate of your own: an X90 pulse whose envelope is a Fourier series."""

import math

import torch

import qec_torch
from qec_torch import adapters, pulses


class FourierPulse(pulses.DriveGate):
    """Ω(t) = Σ_k a_k (1 - cos 2πkt/w) / 2 + i b_k sin 2πkt/w, which starts and ends at zero."""

    def __init__(self, width=24e-9):
        super().__init__()
        self.width = width
        self.in_phase = pulses.parameter([0.16, 0.0])
        self.quadrature = pulses.parameter([0.0, 0.0])
        # Optional: a typical miscalibration, a unit and bounds.
        self.specs = dict.fromkeys(["in_phase", "quadrature"], pulses.Spec(0.006, "full scale", -0.5, 0.5))

    def waveform(self, dt):
        harmonics = torch.arange(1, len(self.in_phase) + 1)[:, None]
        angles = 2 * math.pi * harmonics * pulses.sample_times(self.width, dt) / self.width
        return self.in_phase @ (1 - angles.cos()) / 2 + 1j * (self.quadrature @ angles.sin())


circuit = qec_torch.circuits.repetition_code(distance=3, rounds=10, basis="X")
controls = pulses.Controls.for_circuit(circuit)
controls.replace("SQRT_X", FourierPulse())
device = adapters.SimulatedDevice(circuit, controls, seed=0)

policy = qec_torch.GaussianPolicy(controls, scale=qec_torch.measure_sensitivity(device))
loss = qec_torch.MaskedLoss(device.factor_graph)
optimizer = torch.optim.Adam([*policy.parameters(), *loss.parameters()], lr=0.05)
initial = policy.mean

for _ in range(150):
    batch = policy.sample(40)
    rates = device.run(batch, shots=4000)
    optimizer.zero_grad()
    loss(policy, batch, rates).backward()
    optimizer.step()

controls.assign(policy.mean)
policies = {"initial": initial, "learned": policy.mean, "optimal": device.optimal_values()}
detection_rates = {
    name: device.factor_graph.mean_rate(device.exact_rates(x)).item() for name, x in policies.items()
}
for name, rate in detection_rates.items():
    print(f"{name} detection rate: {rate:.4f}")
print("qubit 0 now plays", controls.gates["SQRT_X(0)"].in_phase.tolist())
