"""A controller on any `SamplerV2`."""

import logging
from collections.abc import Callable, Collection, Sequence
from typing import cast

import numpy as np
import stim
from qiskit import QuantumCircuit
from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2
from qiskit.transpiler import PassManager
from torch import Tensor

from ...core.arrays import Array
from ...core.errors import InputError
from ...core.tape.conversion import named_feedback
from ..shared.controllers.jobs import Jobs
from ..shared.controllers.protocol import Shots
from ..shared.controllers.records import as_played
from .angles import DEFAULT_TUNED, TUNABLE, Angles
from .sampler_jobs import SamplerQueue, backend_of
from .targets import added_pulses, native_kinds, operations_of, physical_qubits, require_reset, transpile
from .writing import write

_logger = logging.getLogger("qec_torch")


class QiskitController:
    """Tunes angles. A call's candidates go to the sampler as one job: one circuit with one parameter array.

    Args:
        circuit: With its detectors; `from_qiskit` makes one of a `QuantumCircuit`.
        tune: Which of `SQRT_X` and `X` (as `rx`), `PHASE` (the corrections, as `rz`) and `CZ` (as `cp` or
            `rzz`). Or "native", for all that the backend can vary without playing more pulses.
        scale: The rough size of a miscalibration, in radians.
        pass_manager: Fits the circuit to a backend. It may choose qubits, but not add swaps.
        sweep_bits: The values with which to play the circuit's sweep bits. Default: zeros.
        max_shots: The most that the backend takes per candidate in one job.
        find_job: Gives the sampler's job with an id, for a resumed run to collect. Default: the method
            `job` of the sampler's service, if it has one, as IBM's do.

    Attributes:
        circuit: The `QuantumCircuit` that is sent. Its parameters have the names of the angles.
        held: That circuit with the last held calibration bound, since a sampler keeps no state.
    """

    def __init__(
        self,
        sampler: BaseSamplerV2,
        circuit: stim.Circuit,
        *,
        tune: Collection[str] = DEFAULT_TUNED,
        scale: float = 0.1,
        pass_manager: PassManager | None = None,
        sweep_bits: Sequence[int] | None = None,
        max_shots: int | None = None,
        find_job: Callable[[str], BasePrimitiveJob] | None = None,
    ) -> None:
        if not callable(getattr(sampler, "run", None)) or hasattr(sampler, "target"):
            raise InputError(
                f"expected a SamplerV2, got {type(sampler).__name__}; wrap a backend in BackendSamplerV2"
            )
        if find_job is not None and not callable(find_job):
            raise InputError("find_job must be a function of a job's id, such as service.job")
        self.max_shots, count = max_shots, circuit.num_sweep_bits
        self._sweep_bits = np.asarray([0] * count if sweep_bits is None else sweep_bits)
        if self._sweep_bits.shape != (count,) or not np.isin(self._sweep_bits, (0, 1)).all():
            raise InputError(f"sweep_bits must be {count} zeros and ones, not {sweep_bits!r}")

        backend = backend_of(sampler)
        self._fit(circuit, tune, scale, pass_manager, backend)
        if feedback := named_feedback(self.controls.source, {}):
            _logger.warning("The circuit's %s is not played. The detectors account for that.", feedback)
        space = self.controls.factor_graph.space
        # Qiskit sorts parameters by name, and a transpiler drops those that can have no effect.
        column_of = {name: column for column, name in enumerate(space.names)}
        self._columns = [column_of[parameter.name] for parameter in self.circuit.parameters]

        queue = SamplerQueue(sampler, find_job)
        played = (circuit, space.names, self._sweep_bits.tolist(), self._qubits, getattr(backend, "name", ""))
        self.jobs = self._jobs = Jobs[Tensor](
            lambda candidates, shots: queue.submit(self.circuit, self._bindings(candidates), shots),
            find=queue.find if queue.can_find else None,
            fingerprint="\n".join(map(str, played)),
        )
        self.hold(space.values)

    def play(self, candidates: Tensor, shots: int) -> Shots:
        return Shots(cast(Array, self._jobs.play(candidates, shots)), self._sweep_bits)

    def hold(self, values: Tensor) -> None:
        self.held = self.circuit.assign_parameters(self._bindings(values))

    def reconnect(self) -> None:
        """Dismiss a call that timed out. Its job keeps its place in the queue, for the retry."""
        self._jobs.rewind()

    def close(self) -> None:
        """Cancel the jobs that no resumed run can collect."""
        self._jobs.close()

    def state_dict(self) -> dict[str, list[int]]:
        return {"qubits": self._qubits}

    def load_state_dict(self, state: dict[str, list[int]]) -> None:
        """A transpiler may choose other qubits from one day to the next."""
        if (before := state.get("qubits", self._qubits)) != self._qubits:
            raise InputError(
                f"the calibration is for the backend's qubits {before}, but the circuit is now on "
                f"{self._qubits}; make the pass manager with initial_layout={before}"
            )

    def _fit(
        self,
        circuit: stim.Circuit,
        tune: Collection[str],
        scale: float,
        pass_manager: PassManager | None,
        backend: object,
    ) -> None:
        """Choose the angles and how they are played, and make the circuit that is sent."""
        kinds = TUNABLE if tune == "native" else [tune] if isinstance(tune, str) else tune
        operations = operations_of(pass_manager, backend)
        if not operations and "CZ" in kinds:  # No target says what is played, so see what comes out.
            probe = self._write(Angles(circuit, kinds, scale))
            operations = set(transpile(probe, pass_manager).count_ops())
        rzz_pulses = 2 if "rzz" in operations and "cp" not in operations else 0
        if tune == "native":
            kinds, rzz_pulses = native_kinds(operations), min(rzz_pulses, 1)
        self.controls = Angles(circuit, kinds, scale, rzz_pulses=rzz_pulses)
        written = self._write(self.controls)
        require_reset(written, pass_manager, backend)
        self.circuit = transpile(written, pass_manager)
        self._qubits = physical_qubits(written, self.circuit)

        free = set(native_kinds(self.circuit.count_ops())) - ({"CZ"} if rzz_pulses > 1 else set())
        tuned = self.controls.factor_graph.space.kinds
        costly = [kind for kind in TUNABLE if f"{kind}.angle" in tuned and kind not in free]
        if costly and (added := added_pulses(self.controls.native, self.circuit)):
            _logger.warning(
                'tuning %s adds pulses on this backend: %s. With tune="native", only what adds none is tuned',
                *(" and ".join(costly), added),
            )

    def _write(self, angles: Angles) -> QuantumCircuit:
        written = write(as_played(angles.native, sweeps=True), angles.write_gate)
        written.metadata = {}
        written.assign_parameters(
            {f"sweep[{k}]": float(bit) for k, bit in enumerate(self._sweep_bits)}, inplace=True, strict=False
        )
        return written

    def _bindings(self, values: Tensor) -> Array:
        bindings: Array = values.numpy()[..., self._columns]
        return bindings
