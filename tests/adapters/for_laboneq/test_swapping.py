import numpy as np
import pytest
import stim
import torch
from emulated_lab import EmulatedLab, by_port
from laboneq.controller.controller import Controller

from qec_torch import GaussianPolicy, InputError, circuits, pulses
from qec_torch.adapters import ControllerDevice, LabOneQController, emulated_session
from qec_torch.adapters.for_laboneq.export import Contents
from qec_torch.adapters.for_laboneq.layout import Layout, playlist_of

SIXTEEN_BITS = 1.5 / 2**15


class Brief(pulses.Gate):
    """Shorter than LabOne Q's shortest waveform, so that neighbours are joined."""

    def __init__(self):
        super().__init__()
        self.amplitude, self.phase = pulses.parameter(0.3), pulses.parameter(0.2)

    def forward(self, dt):
        shape = self.amplitude * torch.linspace(0.1, 1, 16, dtype=torch.float64)
        phases = torch.stack([self.phase, -3 * self.phase])
        return pulses.GatePulses(coupler=shape, flux=torch.stack([shape, -shape]), phase_after=phases)


@pytest.mark.parametrize(
    ("circuit", "own"),
    [
        (circuits.surface_code(3, 9), None),
        ("X 1\nTICK\nREPEAT 1001 {\nS 1\nH 0\nCZ 0 1\nTICK\n}\nH 1\nM 0 1", None),
        ("REPEAT 3 {\nR 0\nREPEAT 40 {\nCZ 0 1\nH 0\nTICK\n}\nM 0\nTICK\n}", None),
        ("REPEAT 5 {\nH 0\nS 1\nISWAP 0 1\nISWAP 0 1\nH 2\nISWAP 1 2\nH 1\nTICK\n}\nM 0", "ISWAP"),
        ("X 0\nM 0", None),
        ("R 0\nM 0", None),
    ],
    ids=["memory", "idle frame in a loop", "nested loops", "exchanged frames", "no flux", "no drive"],
)
@torch.no_grad()
def test_the_layout_gives_what_instructions_do(circuit, own):
    controls = pulses.Controls.for_circuit(stim.Circuit(str(circuit)))
    if own:
        controls.replace(own, Brief())
    controls.freeze("*", frozen=False)
    program = controls.compile(0.5e-9, filter_memory=200e-9)
    layout = Layout(program.schedule(program.space.values))
    schedule = program.schedule(GaussianPolicy(controls).sample(2).values)
    for index, quick in enumerate(layout.contents(schedule)):
        slow = Contents.of(playlist_of(schedule, index))
        for uid, samples in slow.pulses.items():
            assert quick.pulses[layout.aliases[uid]].dtype == samples.dtype
            np.testing.assert_allclose(quick.pulses[layout.aliases[uid]], samples, atol=1e-14, rtol=0)
        assert list(quick.increments) == list(slow.increments)
        turns = [np.exp(1j * np.array([*x.increments.values()])) for x in (quick, slow)]
        np.testing.assert_allclose(*turns, atol=1e-11, rtol=0)


class Bench:
    """Keeps what the emulated instruments played at each step, and the uploads on the way to it."""

    def __init__(self, monkeypatch):
        self.controls = pulses.Controls.for_circuit(circuits.repetition_code(2, 2))
        self.session, self.signals = emulated_session(self.controls)
        self.controller = LabOneQController(self.session, self.controls, self.signals, shots=2)
        self.program = self.controls.compile(0.5e-9, filter_memory=2e-6)
        self.length, self.played, self.uploads = int(self.program.timeline.window_start[-1]), [], []
        self.lab = EmulatedLab(
            monkeypatch, self.session, self.signals, self.controller, self.length, self._respond
        )

    def _respond(self, channels, readouts):
        self.played.append(channels)
        self.uploads.append(self.lab.take_uploads())
        return {qubit: np.zeros((2, len(starts))) for qubit, starts in readouts.items()}

    def moved(self, *patterns):
        space = self.program.space
        values = space.values.clone()
        for pattern in patterns:
            values[space.select(pattern)] += 2 * space.scale[space.select(pattern)]
        return values

    def assert_played(self, candidates):
        for step, (channels, values) in enumerate(zip(self.played, candidates, strict=True)):
            rendered = pulses.render(self.program.schedule(values))
            for name, samples in by_port(rendered, self.session, self.signals, self.length).items():
                assert abs(channels[name] - samples).max() < SIXTEEN_BITS, (name, step)


@pytest.fixture
def bench(monkeypatch):
    bench = Bench(monkeypatch)
    yield bench
    bench.session.disconnect()


def test_a_step_uploads_only_what_differs_from_the_step_before(bench):
    changes = ["SQRT_X(1).alpha", "CZ(0-1).phase*", "FLUX(0).*", "FLUX(1).*"]
    steps = [bench.moved(*changes[:count]) for count in (0, 1, 1, 2, 3, 4, 0)]
    bench.controller.play(torch.stack(steps), 2)
    bench.assert_played(steps)
    _, drive, same, phases, flux, _, _ = bench.uploads
    assert drive == ["sgchannels/1/awg/waveform/waves/0"]
    assert same == []
    assert set(phases) <= {f"sgchannels/{qubit}/awg/commandtable/data" for qubit in (0, 1)}
    assert phases
    assert flux
    assert all(path.startswith("awgs/") and "waveform" in path for path in flux)


def test_each_step_plays_its_candidate_after_a_hold_a_retry_and_a_reconnection(bench, monkeypatch):
    device, wait = ControllerDevice(bench.controller, retries=1, pause=0), Controller._wait_execution_to_stop
    everything, some, nominal = bench.moved("*"), bench.moved("FLUX(1).*", "CZ(0-1).*"), bench.moved()

    async def flaky(controller, execution_context):
        await wait(controller, execution_context)
        if len(bench.played) == 4:
            raise TimeoutError

    monkeypatch.setattr(Controller, "_wait_execution_to_stop", flaky)
    device.hold(everything)
    device.run(everything, 2)
    device.run(torch.stack([some, everything]), 2)
    device.reconnect()
    device.hold(nominal)
    assert device.faults == 1
    bench.assert_played([everything, everything, some, everything, some, everything, nominal])


@pytest.mark.parametrize(("name", "message"), [("CZ(0-1).phase*", "phase"), ("SQRT_X(1).*", "drive_1")])
def test_a_candidate_that_is_not_a_number_is_never_sent(bench, monkeypatch, name, message):
    monkeypatch.setattr(bench.session, "run", None)
    values = bench.moved()
    values[bench.program.space.select(name)] = torch.nan
    with pytest.raises(InputError, match=f"{message}|finite"):
        bench.controller.play(values[None], 2)
