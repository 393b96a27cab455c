"""A lab of a few knobs with a closed-form detection rate, and controllers that mishandle its replies."""

import numpy as np
import stim

import qec_torch
from qec_torch import adapters

QUBITS, FLOOR, CURVATURE = 6, 0.02, 0.01
CIRCUIT = stim.Circuit(
    "".join(f"R {q}\nX {q}\nX {q}\nM {q}\nDETECTOR({q}, 0) rec[-1]\n" for q in range(QUBITS))
)
TABLE = [qec_torch.Parameter(f"knob {q}", 0.0, 1.0, str(q)) for q in range(QUBITS)]


class KnobLab:
    """Each qubit is misread with the chance FLOOR + CURVATURE · (its knob - its optimum)², up to 1/2."""

    def __init__(self, circuit=CIRCUIT, *, distance=1.0, seed=0):
        self.optimum = distance * np.resize([1.0, -1.0], QUBITS)
        self.rng, self.loaded, self.calls = np.random.default_rng(seed), None, 0

    def chances(self, knobs):
        return np.minimum(FLOOR + CURVATURE * (np.array(list(knobs.values())) - self.optimum) ** 2, 0.5)

    def rate(self, knobs):
        return self.chances(knobs).mean()

    def play(self, candidates, shots):
        self.calls += 1
        chances = np.stack([self.chances(knobs) for knobs in candidates])
        return self.rng.random((len(candidates), shots, QUBITS)) < chances[:, None]

    def hold(self, values):
        self.loaded = values

    def device(self):
        return adapters.ControllerDevice(adapters.TableController(self, CIRCUIT, TABLE), pause=0)


ORDERS = {
    "shuffled": lambda count, rng: rng.permutation(count),
    "reversed": lambda count, rng: np.arange(count)[::-1],
    "swapped in pairs": lambda count, rng: np.minimum(np.arange(count) ^ 1, count - 1),
    "shifted": lambda count, rng: np.roll(np.arange(count), 1),
    "evens first": lambda count, rng: np.r_[0:count:2, 1:count:2],
}


class Reordering(KnobLab):
    def __init__(self, order, *, after=0, **options):
        super().__init__(**options)
        self.order, self.after = ORDERS[order], after

    def play(self, candidates, shots):
        bits = super().play(candidates, shots)
        return bits[self.order(len(bits), self.rng)] if self.calls > self.after else bits


class Repeating(KnobLab):
    """In these calls it gives its last reply again."""

    def __init__(self, circuit=CIRCUIT, *, calls=range(2, 10**6), **options):
        super().__init__(**options)
        self.stale, self.last = calls, None

    def play(self, candidates, shots):
        bits = super().play(candidates, shots)
        if not (self.calls in self.stale and self.last.shape == bits.shape):
            self.last = bits
        return self.last


class Lagging(KnobLab):
    """Its uploads take effect one batch late."""

    uploaded = None

    def play(self, candidates, shots):
        before, self.uploaded = self.uploaded or candidates, candidates
        return super().play([before[i % len(before)] for i in range(len(candidates))], shots)


class Buffered(KnobLab):
    """Each reply is the shots of the call before, whatever their shape."""

    waiting = None

    def play(self, candidates, shots):
        bits, self.waiting = self.waiting, super().play(candidates, shots)
        return super().play(candidates, shots) if bits is None else bits


class Exiting(KnobLab):
    def play(self, candidates, shots):
        if self.calls == 1:
            raise SystemExit(0)
        return super().play(candidates, shots)
