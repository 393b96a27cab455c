"""What a miscalibration costs on the fast device, against the exact one."""

import numpy as np
import pytest
import stim
import torch

from qec_torch import adapters, circuits

LIMITS = {("phase_", "PHASE"): 0.1, ("X.amplitude", "X.alpha", "X.detuning"): 0.1, ("",): 0.25}


@pytest.mark.parametrize("basis", ["Z", "X"])
def test_half_a_scale_costs_what_it_does_without_twirling(basis):
    circuit = stim.Circuit("X_ERROR(1e-30) 0") + circuits.repetition_code(3, 3, basis=basis)
    exact = adapters.QutritDevice(circuit, seed=3)
    space, best, rng = exact.factor_graph.space, exact.twirled.optimal_values(), np.random.default_rng(0)
    for words, limit in LIMITS.items():
        chosen = np.array([any(word in kind for word in words) for kind in space.kinds])
        steps = torch.from_numpy(rng.normal(0, 0.5, (4, len(space))) * chosen) * space.scale
        values = torch.cat([best[None], best + steps])
        fast, true = (x[1:] - x[0] for x in (exact.twirled.exact_rates(values), exact.exact_rates(values)))
        assert (fast - true).abs().sum() < limit * true.abs().sum(), words
