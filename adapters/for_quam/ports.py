"""What a QUAM state says of a line's ports: their span in volts, their sample rate and their filters."""

from collections.abc import Sequence
from typing import Any

from ...pulses.chip.description import Span
from ...pulses.chip.outputs import FULL_SCALE, Pulse, share_of
from ...pulses.predistortion import Predistortion
from ..shared.chips.imported import Account
from .pulses import NANOSECONDS, Parameter, Slot, is_analytic
from .shapes import kind_of
from .state import Node

_DIRECT, _AMPLIFIED = 0.5, 2.5
"""Where a low-frequency port ends, in volts."""
_HIGHEST_CODE = 1 - 2**-15
"""A 16-bit converter stops one step short of its upper end."""
_FLUX_POINTS = {"off": "decouple", "on": "interaction"}
_IDLE_OFFSETS = ("opx_output_offset", "joint_offset", "independent_offset", "decouple_offset")

Owner = str | tuple[str, str]


def rate_of(line: Node) -> float:
    """In samples a second."""
    rates = [line[port]["sampling_rate"].if_number() for port in ("opx_output", "opx_output_I")]
    return 2e9 if 2e9 in rates else 1e9


def note_sampling(pulse: Node, line: Node, account: Account, owner: Owner) -> None:
    """Declare what is assumed of the samples of a pulse that is taken."""
    if not pulse.class_name.startswith(("quam.", "quam_builder.")):
        account.assume(f"{pulse.class_name} has the shape of the public class of that name", owner)
    if rate_of(line) != 1e9 and not is_analytic(pulse):
        account.assume(f"a {kind_of(pulse)} is sampled at 1 GS/s, though its port plays 2 GS/s", owner)


def carrier_volts(line: Node, pulses: Sequence[Pulse], account: Account, owner: Owner) -> Span | None:
    """The span of a drive or a readout line. None on a microwave port, whose unit is its full scale."""
    ports = [(x, f"opx_output_offset_{x[-1]}") for x in ("opx_output_I", "opx_output_Q") if line[x].is_stated]
    if not ports and line["opx_output"].class_name.endswith(
        ("OPXPlusAnalogOutputPort", "LFFEMAnalogOutputPort")
    ):
        ports = [("opx_output", "opx_output_offset")]
    if not ports:
        if pulses and not line["opx_output"].is_stated:
            account.assume("amplitudes are fractions of full scale on a drive or readout with no port", owner)
        _note_excess(pulses, FULL_SCALE, account, owner)
        return None
    offsets = [x for port, offset in ports for x in (line[port]["offset"], line[offset])]
    return _span(line, [line[port] for port, _ in ports], offsets, pulses, account, owner)


def flux_volts(line: Node, pulses: Sequence[Pulse], account: Account, owner: Owner) -> Span | None:
    """The span of a flux line or a coupler. If it names no flux point, it may idle at any of its offsets."""
    if not line and not pulses:
        return None
    port, point = line["opx_output"], str(line["flux_point"].value)
    idle = line[f"{_FLUX_POINTS.get(point, point)}_offset"]
    offsets = [idle] if idle else [port["offset"], *(line[name] for name in _IDLE_OFFSETS)]
    return _span(line, [port], offsets, pulses, account, owner)


def _span(
    line: Node,
    ports: list[Node],
    offsets: list[Node],
    pulses: Sequence[Pulse],
    account: Account,
    owner: Owner,
) -> Span:
    """The samples must fit both alone and on top of the offset."""

    def up_to(end: float) -> Span:
        shifts = [0.0, *(x for x in map(Node.if_number, offsets) if x and abs(x) < end * _HIGHEST_CODE)]
        return -end - min(shifts), end * _HIGHEST_CODE - max(shifts)

    modes = [port["output_mode"].value or line["output_mode"].value for port in ports]
    if all(ports) or all(modes):
        end = _AMPLIFIED if all(mode == "amplified" for mode in modes) else _DIRECT
        account.take(f"the span of a port that ends at {end} V, less its offset", owner)
    else:
        shares = [share_of(pulse, up_to(_DIRECT)) for pulse in pulses]
        shares += [abs(offset.if_number() or 0) / _DIRECT for offset in offsets]
        end = _AMPLIFIED if max(shares) > 1 else _DIRECT
        account.assume(f"a port that the state does not describe ends at {end} V", owner)
    for offset in offsets:
        if abs(offset.if_number() or 0) >= end * _HIGHEST_CODE:
            account.leave(f"{offset.where}, which is beyond its port's {end} V")
    _note_excess(pulses, up_to(end), account, owner)
    return up_to(end)


def _note_excess(pulses: Sequence[Pulse], span: Span, account: Account, owner: Owner) -> None:
    if any(share_of(pulse, span) > 1 for pulse in pulses):
        account.assume("a pulse plays as stated, though it passes the end of its port", owner)


def filters_of(name: str, line: Node, account: Account) -> tuple[dict[str, Any], list[Parameter]]:
    """A qubit's `settling` and `fir`. An exponential filter undoes a step response of 1 + Σ A exp(-t/τ)."""
    port = line["opx_output"]
    if port.fault and "wiring.json too" in port.fault:
        account.leave("flux filters, whose ports need the folder with wiring.json", name)
        return {}, []
    if port["crosstalk"].value:
        account.leave("the flux port's crosstalk compensation", name)
    feedback = port["feedback_filter"].numbers() + line["filter_iir_taps"].numbers()
    if any(feedback) or port["high_pass_filter"] or port["exponential_dc_gain"].number(1.0) != 1:
        account.leave("flux filters with feedback taps, a high pass or a DC gain", name)
        return {}, []
    terms = port["exponential_filter"].elements()
    settling = tuple((term[0].number(), NANOSECONDS / term[1].positive()) for term in terms)
    with port["exponential_filter"].field.blamed():
        Predistortion(settling)
    taps = port["feedforward_filter"].numbers() or line["filter_fir_taps"].numbers()
    if taps and not any(taps):
        port.fail("has feedforward taps that are all 0")

    def holding(index: int) -> tuple[Slot, Slot]:
        return (
            Slot(terms[index][0], lambda qubit: qubit.settling[index][0]),
            Slot(terms[index][1], lambda qubit: NANOSECONDS / qubit.settling[index][1]),
        )

    fields: dict[str, Any] = {"settling": settling}
    if taps and (taps[0] != 1 or any(taps[1:])):
        account.take("the flux port's feedforward taps", name)
        fields["fir"] = tuple(taps)
    if not terms:
        return fields, []
    account.take("the flux port's exponential filters", name)
    slots = [slot for index in range(len(terms)) for slot in holding(index)]
    return fields, [Parameter(name, ("settling",), [f"FLUX({name})"], "*settling_*", slots)]
