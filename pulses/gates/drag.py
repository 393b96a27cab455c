"""The paper's one-qubit gate."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ...core.checks import require_positive
from ...core.errors import InputError
from ..parameters import Spec, parameter
from .base import DriveGate, sample_times


class Drag(DriveGate):
    """A raised-cosine pulse with a DRAG quadrature.

    For -w/2 ≤ t ≤ w/2, with Δ = 2π · anharmonicity:

        Ω_I(t) = A/2 · (1 + cos(2πt/w)),    Ω_Q(t) = -α/Δ · dΩ_I/dt
        Ω(t) = (Ω_I + iΩ_Q) · exp(-2πi f_d (t - w/2))

    Args:
        width: w, in seconds.
        anharmonicity: In hertz; negative for a transmon. It is not learned.
        amplitude: A, as a fraction of full scale.
        alpha: α. 1/2 cancels the phase error, and 1 the leakage.
        detuning: f_d, in hertz.
    """

    specs: Mapping[str, Spec] = {
        "amplitude": Spec(0.008, "full scale", -1.0, 1.0),
        "alpha": Spec(0.2, "", -4.0, 4.0),
        "detuning": Spec(1e6, "Hz", -100e6, 100e6),
    }
    anharmonicity: Tensor

    def __init__(
        self,
        width: float = 20e-9,
        anharmonicity: float = -210e6,
        amplitude: float = 0.4,
        alpha: float = 0.5,
        detuning: float = 0.0,
        *,
        phase_before: float = 0.0,
        phase_after: float = 0.0,
    ) -> None:
        super().__init__(phase_before=phase_before, phase_after=phase_after)
        require_positive(width=width)
        if anharmonicity == 0 or not math.isfinite(anharmonicity):
            raise InputError(f"anharmonicity must be finite and not zero, got {anharmonicity!r}")
        self.width = width
        self.register_buffer("anharmonicity", torch.tensor(anharmonicity, dtype=torch.float64))
        self.amplitude = parameter(amplitude)
        self.alpha = parameter(alpha)
        self.detuning = parameter(detuning)

    def arguments(self) -> dict[str, object]:
        return {"width": self.width}

    def waveform(self, dt: float) -> Tensor:
        t = sample_times(self.width, dt) - self.width / 2
        inside = t <= self.width / 2
        angle = 2 * math.pi * t / self.width
        shape = inside * (1 + torch.cos(angle)) / 2
        slope = inside * torch.sin(angle) * (-math.pi / self.width)
        quadrature = -self.alpha / (2 * math.pi * self.anharmonicity) * slope
        rotation = torch.exp(-2j * math.pi * self.detuning * (t - self.width / 2))
        return self.amplitude * (shape + 1j * quadrature) * rotation
