"""A controller on any `SamplerV2`."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import stim
from torch import Tensor

from ...pulses.arrays import Array
from ...pulses.errors import InputError
from ..controllers.protocol import Shots
from ..controllers.records import as_played
from .angles import DEFAULT_TUNED, Angles
from .writing import RECORD, write

_JOB_FAULTS = {"JobError", "RuntimeJobFailureError", "RuntimeJobTimeoutError", "RequestsApiError"}
"""Qiskit's and IBM Runtime's. By name, since the latter may not be installed."""


class QiskitController:
    """Tunes angles. A call's candidates go to the sampler as one circuit with one parameter array.

    Args:
        circuit: With its detectors; `from_qiskit` makes one of a `QuantumCircuit`.
        tune: Which of `SQRT_X` and `X` (as `rx`), `PHASE` (the corrections, as `rz`) and `CZ` (as `cp`).
        scale: The rough size of a miscalibration, in radians.
        pass_manager: Run once, to fit the circuit to a backend.
        sweep_bits: The values with which to play the circuit's sweep bits. Default: zeros.
        max_shots: The most that the backend takes per candidate in one job.

    Attributes:
        circuit: The `QuantumCircuit` that is sent. Its parameters have the names of the angles.
        held: That circuit with the last held calibration bound, since a sampler keeps no state.
    """

    def __init__(
        self,
        sampler: Any,
        circuit: stim.Circuit,
        *,
        tune: Collection[str] = DEFAULT_TUNED,
        scale: float = 0.1,
        pass_manager: Any = None,
        sweep_bits: Sequence[int] | None = None,
        max_shots: int | None = None,
    ) -> None:
        if not callable(getattr(sampler, "run", None)) or hasattr(sampler, "target"):
            raise InputError(
                f"expected a SamplerV2, got {type(sampler).__name__}; wrap a backend in BackendSamplerV2"
            )
        self.controls = Angles(circuit, tune, scale)
        self._sampler, self.max_shots, count = sampler, max_shots, circuit.num_sweep_bits
        self._sweep_bits = np.asarray([0] * count if sweep_bits is None else sweep_bits)
        if self._sweep_bits.shape != (count,) or not np.isin(self._sweep_bits, (0, 1)).all():
            raise InputError(f"sweep_bits must be {count} zeros and ones, not {sweep_bits!r}")
        written = write(as_played(self.controls.native, sweeps=True), self.controls.write_gate)
        written.metadata = {}
        written.assign_parameters(
            {f"sweep[{k}]": float(bit) for k, bit in enumerate(self._sweep_bits)}, inplace=True, strict=False
        )
        self.circuit = written if pass_manager is None else pass_manager.run(written)
        space = self.controls.factor_graph.space
        # Qiskit sorts parameters by name, and a transpiler drops those that can have no effect.
        column_of = {name: column for column, name in enumerate(space.names)}
        self._columns = [column_of[parameter.name] for parameter in self.circuit.parameters]
        self._job: Any = None
        self.hold(space.values)

    def play(self, candidates: Tensor, shots: int) -> Shots:
        try:
            self._job = self._sampler.run([(self.circuit, self._bindings(candidates))], shots=shots)
            record = self._job.result()[0].data[RECORD]
        except Exception as error:
            if _JOB_FAULTS.intersection(kind.__name__ for kind in type(error).__mro__):
                raise ConnectionError(f"the sampler's job failed: {error}") from error
            raise
        # A BitArray's bytes are big-endian, so bit 0 of the register comes last.
        bits = np.unpackbits(record.array, axis=-1)[..., ::-1][..., : record.num_bits]
        return Shots(bits.view(np.bool_), self._sweep_bits)

    def hold(self, values: Tensor) -> None:
        self.held = self.circuit.assign_parameters(self._bindings(values))

    def reconnect(self) -> None:
        """Cancel a job that timed out, so that it is not paid for twice."""
        if self._job is not None:
            with suppress(Exception):  # Each provider has its own error for a job that has ended.
                self._job.cancel()

    def _bindings(self, values: Tensor) -> Array:
        bindings: Array = values.numpy()[..., self._columns]
        return bindings
