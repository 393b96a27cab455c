"""A chip from laboneq-applications' tunable transmons, and what was learned back into copies of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from ...pulses.chip.description import Chip, Drive, Pair, Qubit, Tone
from ..shared.chips.changes import Change, refuse_unheld
from ..shared.chips.draft import Draft, write_keeping_old
from ..shared.chips.imported import Account, Imported
from ..shared.chips.plausible import plausible
from .export import SAMPLE_RATE

_AMPLITUDES: dict[tuple[str, ...], str] = {
    ("x", "amplitude"): "ge_drive_amplitude_pi",
    ("x90", "amplitude"): "ge_drive_amplitude_pi2",
    ("readout", "amplitude"): "readout_amplitude",
}
_BETA = ("x", "beta")
_DRAG = {"sigma": 1 / 3, "beta": 0.2, "zero_boundaries": False}
"""The parameters of LabOne Q's `drag`, with its defaults."""
_NO_SHAPE = ("function", "name", "length", "can_compress")


def recognises(source: object) -> bool:
    return bool(_transmons(source))


def _transmons(source: Any) -> list[Any]:
    """By their parameters, so that a lab's own class will do. A QPU may have couplers and amplifiers too."""
    elements = getattr(getattr(source, "qpu", source), "quantum_elements", source)
    elements = elements if isinstance(elements, list | tuple) else [elements]
    return [x for x in elements if hasattr(getattr(x, "parameters", None), "ge_drive_amplitude_pi")]


def read(source: Any) -> Imported:
    account, qubits = Account(), {}
    for transmon in _transmons(source):
        if transmon.uid in qubits:
            raise InputError(f"two qubits have the uid {transmon.uid}")
        try:
            qubits[transmon.uid] = _qubit(transmon.uid, transmon.parameters, account)
        except InputError as error:
            raise InputError(f"qubit {transmon.uid}: {error}") from None
    account.assume(
        "no reset within a shot, since a passive one is slow; give the controller rest=reset_delay_length"
    )
    account.leave("the e-f pulses, integration kernels, thresholds, ranges and flux offsets")
    learn = ("X(*).amplitude", "SQRT_X(*).amplitude", "X(*).beta")
    pairs = _pairs(getattr(source, "qpu", source), qubits, account)
    return account.of(
        Chip(name="qpu", qubits=qubits, pairs=pairs, sample_rate=SAMPLE_RATE, has_reset=False, learn=learn)
    )


def _pairs(source: Any, qubits: Mapping[str, Qubit], account: Account) -> dict[tuple[str, str], Pair]:
    pairs: dict[tuple[str, str], Pair] = {}
    for edge in source.topology.edges() if hasattr(source, "topology") else ():
        a, b = edge.source_node.uid, edge.target_node.uid
        if a != b and {a, b} <= qubits.keys() and (b, a) not in pairs:
            pairs[a, b] = Pair(coupler="fixed" if edge.quantum_element is None else "tunable")
            account.assume("a default CZ, since the qubits hold none; put your own in the chip file", (a, b))
    if not pairs:
        account.assume("no pairs; give a QPU whose topology has edges, or add pairs to the chip file")
    return pairs


def _qubit(name: str, parameters: Any, account: Account) -> Qubit:
    """A coherence time of 0 is one that has not been measured."""
    ge, ef = parameters.resonance_frequency_ge, parameters.resonance_frequency_ef
    stated = {
        "frequency": ge,
        "anharmonicity": ef - ge if ge and ef else None,
        "t1": parameters.ge_T1 or None,
        "t2": parameters.ge_T2 or parameters.ge_T2_star or None,
    }
    if parameters.ge_T2_star and not parameters.ge_T2:
        account.assume("T2 with an echo is only as long as ge_T2_star", name)
    x = _drive(parameters)
    account.take(f"the π and π/2 pulses, of the function {parameters.ge_drive_pulse['function']}", name)
    x90 = Drive(amplitude=_number(parameters, "ge_drive_amplitude_pi2"))
    qubit = Qubit(x=x, x90=x90, readout=_readout(name, parameters, account))
    return plausible(qubit, stated, account, name)


def _number(parameters: Any, name: str) -> float:
    value = parameters.get(name, _DRAG[name]) if isinstance(parameters, dict) else getattr(parameters, name)
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}") from None


def _drive(parameters: Any) -> Drive:
    """`drag` is g + iβ dg/dx, where x goes from -1 to 1, and is taken at the start of each sample."""
    pulse, amplitude = parameters.ge_drive_pulse, _number(parameters, "ge_drive_amplitude_pi")
    length = _number(parameters, "ge_drive_length")
    if not 1 / SAMPLE_RATE < length < 1e-3:
        raise InputError(f"ge_drive_length must be in seconds, such as 50e-9, not {length:g}")
    count = round(length * SAMPLE_RATE)
    duration = count / SAMPLE_RATE
    if not isinstance(pulse, dict) or "function" not in pulse:
        raise InputError(f"ge_drive_pulse must be a dictionary with a function, not {pulse!r}")
    if pulse["function"] != "drag" or pulse.keys() - {*_DRAG, *_NO_SHAPE}:
        samples = _sampled(pulse, duration)
        real, imaginary = tuple(samples.real.tolist()), tuple(samples.imag.tolist())
        return Drive(shape="samples", amplitude=amplitude, samples=real, quadrature_samples=imaginary)
    sigma, lifted = abs(_number(pulse, "sigma")), bool(pulse.get("zero_boundaries"))
    return Drive(
        shape="gaussian",
        duration=duration,
        amplitude=amplitude,
        sigma=sigma * duration / 2,
        beta=_number(pulse, "beta"),
        beta_unit=duration / 2,
        sampled_at="start",
        # The pulse would be 0 one sample before its first.
        pedestal=float(np.exp(-(((1 + 2 / count) / sigma) ** 2) / 2)) if lifted and sigma else None,
        lifted=lifted or None,
    )


def _sampled(pulse: Mapping[str, Any], duration: float) -> Array:
    """By LabOne Q itself, which also knows the functions that a lab has registered."""
    from laboneq.core.exceptions import LabOneQException
    from laboneq.core.utilities.pulse_sampler import sample_pulse

    is_given = pulse["function"] == "sampled_pulse"
    try:
        parts = sample_pulse(
            signal_type="iq",
            sampling_rate=SAMPLE_RATE,
            length=duration,
            amplitude=1.0,
            pulse_function=None if is_given else pulse["function"],
            samples=np.asarray(pulse["samples"]) if is_given else None,
            pulse_parameters={name: value for name, value in pulse.items() if name not in _NO_SHAPE},
        )
    except (LabOneQException, KeyError, TypeError, ValueError) as error:
        raise InputError(f"LabOne Q cannot sample its ge_drive_pulse: {error}") from None
    samples: Array = parts["samples_i"] + 1j * parts["samples_q"]
    return samples


def _readout(name: str, parameters: Any, account: Account) -> Tone:
    pulse = parameters.readout_pulse
    is_square = pulse.get("function") == "const" and pulse.get("amplitude", 1) == 1
    assumed = None if is_square else f"a rectangle stands for its {pulse.get('function')}"
    account.take("the readout tone's amplitude and length", name)
    if assumed:
        account.assume(f"readout: {assumed}", name)
    return Tone(
        amplitude=_number(parameters, "readout_amplitude"),
        duration=_number(parameters, "readout_length"),
        acquisition=_number(parameters, "readout_integration_length"),
        assumed=assumed,
    )


def draft(original: Any, calibrated: Chip, changes: Sequence[Change]) -> Draft:
    """Copies of the qubits, or of their QPU, for `laboneq.simple.load`."""
    from laboneq import serializers

    refuse_unheld((x for x in changes if x.field not in (*_AMPLITUDES, _BETA)), "a TunableTransmonQubit")
    copies = serializers.from_json(_as_json(getattr(original, "qpu", original)))
    by_name, fields = {transmon.uid: transmon.parameters for transmon in _transmons(copies)}, {}
    for change in changes:
        parameters = by_name[change.owner]
        if change.field == _BETA:
            parameters.ge_drive_pulse = parameters.ge_drive_pulse | {"beta": change.new}
        else:
            setattr(parameters, _AMPLITUDES[change.field], change.new)
        fields[f"{change.owner}.{_AMPLITUDES.get(change.field, 'ge_drive_pulse.beta')}"] = (
            change.old,
            change.new,
        )
    return Draft(fields, lambda out: write_keeping_old(out, _as_json(copies)))


def _as_json(elements: Any) -> bytes:
    from laboneq import serializers
    from laboneq.serializers.implementations.quantum_element import QuantumElementContainer

    is_list = isinstance(elements, list | tuple)
    return serializers.to_json(QuantumElementContainer(elements) if is_list else elements)  # type: ignore[no-untyped-call]
