"""`qec-torch check-controller`."""

import sys
from contextlib import closing
from typing import Any

import click

from .device_settings import DeviceSettings, given, option


@click.command("check-controller")
@click.argument("controller", metavar="FILE.py:NAME")
@click.argument("circuit", required=False, metavar="[CIRCUIT.stim]")
@option(DeviceSettings, "code", "The built-in memory to use without a file.")
@option(DeviceSettings, "distance", "Its distance.")
@option(DeviceSettings, "rounds", "Its rounds.")
@option(DeviceSettings, "basis", "Its basis.")
@option(DeviceSettings, "parameters", "A table of your own parameters.", type=str, metavar="FILE.csv")
@option(
    DeviceSettings, "chip", "Your chip, whose pulses NAME gets as `controls`.", type=str, metavar="FILE.toml"
)
@option(
    DeviceSettings, "qubits", "The chip's qubit for each of the circuit's.", type=str, metavar="NAME,NAME,..."
)
@option(
    DeviceSettings,
    "allow_assumed_pulses",
    "Let real instruments play pulses that come from no description of your chip.",
)
@option(DeviceSettings, "start", "Try it at this calibration table.", type=str, metavar="FILE.csv")
@option(DeviceSettings, "timeout", "Seconds that one call may take.  [default: 600]", type=float)
@click.option("--shots", default=1000, show_default=True, help="Per candidate; nine are played.")
def check_controller(shots: int, **flags: Any) -> None:
    """Try a controller: shapes, bit order, candidate order. Exits with 1 if a check fails."""
    from ..adapters.shared.controllers import conformance
    from .start_option import read_start

    settings = DeviceSettings(**given(flags))
    settings.check_consistent()
    circuit = settings.make_circuit()
    controller = settings.make_controller(circuit, settings.placement(circuit))
    with closing(settings.device_on(controller)) as device:
        values = None
        if settings.start:
            values, _ = read_start(settings.start, device.factor_graph.space, controller.controls, log=None)
        report = conformance.check_controller(controller, values=values, shots=shots, timeout=device.timeout)
    click.echo(report)
    if not report:
        sys.exit(1)
