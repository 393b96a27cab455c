"""A simulated trapped-ion lab. It has its own physics and its own knobs, and imports nothing of qec-torch.

Its circuit is ion_memory.stim, and its table is ion_knobs.csv. See docs/parameters.md for the commands.
"""

import numpy as np
import stim
from scipy.stats import poisson

GATE_TIME, DETECTION_TIME = 100e-6, 400e-6  # s
PHONONS = 0.1  # The mean occupation of the motional mode.
BRIGHT, DARK, THRESHOLD = 14.0, 0.4, 3  # Photon counts: more than the threshold reads as bright.
LINEWIDTH = 20.0  # MHz


class Lab:
    def __init__(self, circuit, seed=0):
        self.trap = Trap(circuit, seed)  # Connect to your own software instead.
        self.loaded = None

    def play(self, candidates, shots):
        """Bits [candidates, shots, measurements], for a list of {name: value}."""
        return np.stack([self.trap.run(knobs, shots) for knobs in candidates])

    def hold(self, values):
        self.loaded = values


class Trap:
    """A chain of ions whose coherent errors are twirled into Pauli errors.

    Attributes:
        best: The hidden knob values at which every error is at its least. Only `gap_closed` may tell of it.
    """

    def __init__(self, circuit, seed):
        self.circuit, self.rng = circuit.flattened(), np.random.default_rng(seed)
        normal, ions = self.rng.normal, circuit.num_qubits
        self.best = {"Raman laser power": normal(120, 4), "detection beam detuning": normal(0, 3)}
        for ion in range(ions - 1):
            self.best[f"MS {ion}-{ion + 1} amplitude"] = normal(0.6, 0.02)
            self.best[f"MS {ion}-{ion + 1} mode detuning"] = normal(1e-3 / GATE_TIME, 0.3)
        self.best |= {f"ion {ion} frequency offset": normal(0, 60) for ion in range(0, ions, 2)}

    def run(self, knobs, shots):
        return self.noisy_circuit(knobs).compile_sampler(seed=int(self.rng.integers(2**63))).sample(shots)

    def noisy_circuit(self, knobs):
        # A Raman transition's Rabi frequency is proportional to the laser's power.
        rabi = knobs["Raman laser power"] / self.best["Raman laser power"]
        ions = range(self.circuit.num_qubits)
        gates = {ion: self.molmer_sorensen(knobs, rabi, ion) for ion in ions[:-1]}
        waiting = "\n".join(self.idling(knobs, ion) for ion in ions[::2])
        misread, lines = self.misread(knobs), []
        for instruction in self.circuit:
            name, targets = instruction.name, [target.value for target in instruction.targets_copy()]
            on = " ".join(map(str, targets))
            lines.append(f"{name}({misread}) {on}" if name in ("M", "MR") else str(instruction))
            if name == "SQRT_XX":
                lines += [gates[ion] for ion in targets[::2]]
            elif name in ("SQRT_Y", "SQRT_Y_DAG"):
                lines.append(f"Y_ERROR({np.sin(np.pi / 4 * (rabi - 1)) ** 2}) {on}")
            elif name == "MR":
                lines.append(waiting)
        return stim.Circuit("\n".join(lines))

    def molmer_sorensen(self, knobs, rabi, ion):
        """The gate is right when the mode makes one whole loop in phase space, and its angle is π/4."""
        pair, on = f"MS {ion}-{ion + 1}", f"{ion} {ion + 1}"
        force = rabi * knobs[f"{pair} amplitude"] / self.best[f"{pair} amplitude"]
        # The detuning is from where the lab believes the mode to be.
        loops = 1 + 1e3 * GATE_TIME * (knobs[f"{pair} mode detuning"] - self.best[f"{pair} mode detuning"])
        angle = np.pi / 4 * (force / loops) ** 2 * (loops - np.sin(2 * np.pi * loops) / (2 * np.pi))
        displacement = force / loops * np.sin(np.pi * loops) / 2
        left_entangled = (1 - np.exp(-2 * displacement**2 * (2 * PHONONS + 1))) / 2
        return (
            f"E({np.sin(angle - np.pi / 4) ** 2}) X{ion} X{ion + 1}\n"
            f"X_ERROR({left_entangled}) {on}\nDEPOLARIZE2(0.004) {on}"
        )

    def idling(self, knobs, ion):
        """A data ion precesses against the laser while the check ions are read."""
        offset = knobs[f"ion {ion} frequency offset"] - self.best[f"ion {ion} frequency offset"]
        return f"Z_ERROR({np.sin(np.pi * offset * DETECTION_TIME) ** 2}) {ion}"

    def misread(self, knobs):
        """The mean over bright and dark ions. A bright one scatters less away from resonance."""
        detuning = knobs["detection beam detuning"] - self.best["detection beam detuning"]
        bright = DARK + BRIGHT / (1 + (2 * detuning / LINEWIDTH) ** 2)
        return (poisson.cdf(THRESHOLD, bright) + poisson.sf(THRESHOLD, DARK)) / 2

    def detection_rate(self, knobs):
        """The exact mean over the detectors, from Stim's error model."""
        contrast = np.ones(self.circuit.num_detectors)
        for error in self.noisy_circuit(knobs).detector_error_model().flattened():
            if error.type == "error":
                detectors = [each.val for each in error.targets_copy() if each.is_relative_detector_id()]
                contrast[detectors] *= 1 - 2 * error.args_copy()[0]
        return (1 - contrast.mean()) / 2

    def gap_closed(self, initial, learned):
        """The share of the way from the initial detection rate to the least possible."""
        start, end, least = map(self.detection_rate, (initial, learned, self.best))
        return (start - end) / (start - least)
