import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from played_pulses import controls_for, padded, scattered, through_line

from qec_torch import pulses
from qec_torch.adapters.export import Limits, Playlist, plot_schedule, to_arrays
from qec_torch.adapters.shared.exports.tails import predistort
from qec_torch.core.errors import InputError
from qec_torch.pulses.instructions import play_out

FLUX = pulses.Channel("flux", (0,))
CYCLES = "R 0 1\nTICK\nREPEAT 30 {\nH 1\nTICK\nCZ 0 1\nTICK\nH 1\nTICK\nMR 1\nTICK\n}\nM 0"


def plays(playlist):
    return [item for block in playlist.blocks for item in block.instructions if isinstance(item, pulses.Play)]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.lists(
        st.tuples(st.lists(st.tuples(st.integers(0, 5), st.integers(1, 4)), max_size=3), st.integers(1, 9)),
        min_size=1,
        max_size=4,
    ),
    st.integers(1, 40),
)
def test_looped_tails_equal_one_convolution_of_the_whole_shot(layout, tap_count):
    random = np.random.default_rng(0)
    blocks = [pulses.Block([pulses.Play(0, FLUX, torch.ones(1, dtype=torch.float64), "first")], 1, 1)]
    for number, (spans, repeats) in enumerate(layout):
        items, clock = [], 0
        for gap, length in spans:
            items.append(
                pulses.Play(
                    clock + gap, FLUX, torch.from_numpy(random.normal(size=length)), f"{number} {clock}"
                )
            )
            clock += gap + length
        blocks.append(pulses.Block(items, clock, repeats))
    taps = random.normal(size=tap_count)
    expected = np.convolve(play_out(blocks)[FLUX], taps)
    actual = play_out(predistort(blocks, {FLUX: taps}))[FLUX].numpy()
    np.testing.assert_allclose(padded(actual, len(expected)), expected, atol=1e-12)


def test_a_slow_filter_keeps_its_whole_tail():
    controls = controls_for("CZ 0 1")
    line = pulses.Predistortion(settling=[(0.05, 2e5)], reflections=[(0.1, 3e-6)])
    controls.replace("FLUX", line)
    sent = Playlist.of(controls, gate="CZ(0-1)").render()[FLUX]
    bare = controls.gates["CZ(0-1)"](1e-9).flux[0].numpy(force=True)
    at_qubit = through_line(padded(sent, 2 * len(sent)), line, 1e-9)
    assert np.abs(at_qubit - padded(bare, len(at_qubit))).max() < 1e-8
    assert Playlist.of(controls, tail_tolerance=1e-4).length < 0.6 * len(sent)


def test_a_filter_that_never_dies_down_is_refused():
    class Integrator(pulses.LineFilter):
        def impulse_response(self, length, dt):
            return torch.full((length,), 1e-3, dtype=torch.float64)

    controls = controls_for("CZ 0 1")
    controls.replace("FLUX", Integrator(), qubits=[1])
    with pytest.raises(InputError, match=r"filter of FLUX\(1\) does not die down"):
        Playlist.of(controls)


def test_memory_does_not_grow_with_the_number_of_cycles():
    short, long = (Playlist.of(scattered(controls_for(CYCLES.replace("30", n)))) for n in ("30", "3000"))
    assert len(plays(short)) == len(plays(long))
    assert long.measurement_count == 3001


def test_a_gate_is_found_however_it_is_spelt_and_needs_no_grid():
    controls = controls_for(CYCLES)
    assert Playlist.of(controls, gate=" cz(0, 1)", sample_rate=2.4e9, predistort=False).length == 96
    with pytest.raises(InputError, match=r"plays no 'CZ\(1-0\)'; the closest are CZ\(0-1\)"):
        Playlist.of(controls, gate="CZ(1-0)")
    with pytest.raises(InputError, match="does not divide the grid 8e-09 s"):
        Playlist.of(controls, sample_rate=2.4e9)


def test_a_gate_and_its_tail_are_one_waveform_on_any_instruments_grid():
    playlist = Playlist.of(controls_for("CZ 0 1"), gate="CZ(0-1)")
    fitted = Limits(granularity=16, min_length=32).fit(playlist)
    assert [str(play.channel) for play in plays(fitted)] == ["coupler_0_1", "flux_0", "flux_1"]
    np.testing.assert_array_equal(fitted.render()[FLUX], padded(playlist.render()[FLUX], fitted.length))


def test_the_arrays_of_a_gate_keep_its_last_phase():
    controls = controls_for("SQRT_X 4")
    controls.replace("SQRT_X", pulses.Drag(phase_before=0.2, phase_after=0.5))
    arrays = to_arrays(Playlist.of(controls, gate="SQRT_X(4)", sample_rate=2e9))
    assert arrays.keys() == {"drive_4", "final_phase_4", "dt"}
    assert (arrays["final_phase_4"], arrays["dt"]) == (pytest.approx(-0.7), 0.5e-9)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"sample_rates": (2e9, 2.4e9)}, "plays 2 or 2.4 GS/s, not 1 GS/s"),
        ({"granularity": 16}, r"CZ\(0-1\) on coupler_0_1 starts at 184 ns, off the 16 ns grid"),
        ({"min_length": 72}, r"SQRT_X\(1\) on drive_1, at 160 ns, has no room to grow to the 72 samples"),
        ({"amplitude": 0.5}, r"coupler_0_1 reaches 0.5\d+ of full scale at 194 ns, in CZ\(0-1\)"),
        ({"memory": 400}, r"flux_0 needs [\d,]+ samples of waveform memory, and the instrument has 400"),
        ({"acquisition_spacing": 753}, "two acquisitions on readout_1 are 752 samples apart"),
        ({"granularity": 0}, "granularity must be positive"),
    ],
)
def test_each_limit_names_what_breaks_it(limits, message):
    with pytest.raises(InputError, match=message):
        Limits(**limits).fit(Playlist.of(controls_for(CYCLES)))


def test_memory_counts_a_repeated_waveform_once():
    playlist = Playlist.of(controls_for("X 0\nTICK\nSQRT_X 0\nTICK\nX 0"))
    assert Limits(memory=40).fit(playlist).length == 72
    with pytest.raises(InputError, match="drive_0 needs 80 samples"):
        Limits(memory=79, complex_cost=2).fit(playlist)


def test_a_cycle_off_the_grid_is_refused():
    with pytest.raises(InputError, match="the next cycle starts at 24 ns, off the 16 ns grid"):
        Limits(granularity=16).fit(Playlist.of(controls_for("X 0\nTICK\nREPEAT 9 {\nX 1\nTICK\n}")))


def test_fitted_plays_have_lengths_that_the_instrument_takes():
    playlist = Playlist.of(scattered(controls_for(CYCLES)), sample_rate=2e9)
    fitted = Limits(granularity=16, min_length=64).fit(playlist)
    assert all(
        play.start % 16 == len(play.samples) % 16 == 0 and len(play.samples) >= 64 for play in plays(fitted)
    )
    assert len(plays(fitted)) < len(plays(playlist)), "short tails join the pulse after them"
    for channel, samples in fitted.render().items():
        np.testing.assert_array_equal(samples, padded(playlist.render()[channel], len(samples)))


@pytest.mark.parametrize(
    ("port", "message"), [("drive", "drive_0 reaches nan"), ("phase_after", "not finite")]
)
def test_nan_is_refused(port, message):
    class Broken(pulses.Gate):
        def forward(self, dt):
            good = pulses.GatePulses(drive=torch.zeros(8), phase_after=torch.tensor(0.0))
            return good._replace(**{port: getattr(good, port) + torch.nan})

    controls = controls_for("X 0")
    controls.replace("X", Broken())
    with pytest.raises(InputError, match=message):
        to_arrays(Playlist.of(controls))


def test_the_plot_draws_a_loop_once_on_the_chosen_qubits():
    playlist = Playlist.of(controls_for(CYCLES))
    (axes,) = plot_schedule(playlist, qubits=[1]).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == [
        "coupler_0_1",
        "drive_1",
        "flux_1",
        "readout_1",
    ]
    assert [text.get_text() for text in axes.texts] == [f"× {max(b.repeats for b in playlist.blocks)}"]
    (coupler,) = [line for line in axes.lines if line.get_label().startswith("coupler")]
    assert coupler.get_xdata()[np.flatnonzero(coupler.get_ydata())[0]] == 160 + 24 + 4.5
    with pytest.raises(InputError, match=r"nothing plays on the qubits \[7\]"):
        plot_schedule(playlist, qubits=[7])
