import numpy as np
import pytest
import stim

from qec_torch import InputError
from qec_torch.files.prior import read_prior
from qec_torch.files.shots import FORMATS, read_events, read_measurements, read_observables, write_observables


def with_detectors(count):
    return stim.Circuit("M 0\n" + "DETECTOR rec[-1]\n" * count + "OBSERVABLE_INCLUDE(1) rec[-1]")


def bits_of(packed, width):
    return np.unpackbits(packed, axis=1, count=width, bitorder="little")


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(("width", "rate"), [(1, 0.5), (9, 0.2), (16, 0.9), (255, 0.002), (600, 0.002)])
def test_what_stim_writes_is_read_back(tmp_path, format, width, rate):
    events = np.random.default_rng(0).random((128, width)) < rate
    events[-1] = False
    path = tmp_path / f"events.{format}"
    stim.write_shot_data_file(data=events, path=str(path), format=format, num_detectors=width)
    assert np.array_equal(bits_of(read_events(path, with_detectors(width)), width), events)
    write_observables(path, flips := np.tile(events, 2)[:, :2])
    assert np.array_equal(bits_of(read_observables(path, with_detectors(width)), 2), flips)


def test_b8_is_little_endian(tmp_path):
    events = read_events(saved(tmp_path / "a.b8", b"\x01\x01"), with_detectors(9))
    assert bits_of(events, 9).tolist() == [[1, 0, 0, 0, 0, 0, 0, 0, 1]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"),
    [("a.01", "101 \r\n000\r\n\r\n"), ("A.HITS", "0, 2\r\n\r\n"), ("a.dets.txt", "Shot d0\tD2 L1\r\nshot")],
)
def test_text_saved_on_windows(tmp_path, encoding, name, text):
    events = read_events(saved(tmp_path / name, text.encode(encoding)), with_detectors(3))
    assert bits_of(events, 3).tolist() == [[1, 0, 1], [0, 0, 0]]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.b8", b"\x01\x01\x01", "has 3 bytes.* 2 bytes of a shot"),
        ("a.b8", b"\x01\x01\x01\x02", "shot 2: bits are set beyond the circuit's 9 detectors"),
        ("a.b8", b"", "no shots"),
        ("a.r8", b"\x09\x03", "1 shots and 4 bits"),
        ("a.r8", b"\x0b\x07", "do not line up"),
        ("a.ptb64", bytes(71), "71 bytes.* 72 bytes of 64 shots"),
        ("a.01", "000000000\n0000", "line 2: 4 bits, but the circuit has 9"),
        ("a.01", "0000x0000", "line 1: expected only 0 and 1"),
        ("a.hits", "1\n9\n", "line 2: 9, but the circuit has 9"),
        ("a.hits", "1,\n", "line 1: expected a shot"),
        ("a.dets", "shot D1\nsho", "line 2: expected a shot"),
        ("a.dets", "shot M1\n", "should hold detectors, but it has M1"),
        ("a.dets", "shot L0\n", "should hold detectors, but it has L0"),
        ("a.dat", b"\x01\x01", "cannot tell the format"),
    ],
)
def test_bad_shot_files_are_refused(tmp_path, name, content, cause):
    with pytest.raises(InputError, match=cause):
        read_events(saved(tmp_path / name, content), with_detectors(9))


def test_measurements_need_their_sweep_bits(tmp_path):
    circuit = stim.Circuit("CX sweep[0] 0\nM 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]")
    measurements = saved(tmp_path / "measurements.01", "0\n1\n0\n1\n")
    with pytest.raises(InputError, match="1 sweep bits"):
        read_measurements(measurements, circuit)
    events, flips = read_measurements(measurements, circuit, sweep=saved(tmp_path / "s.b8", b"\0\1\1\0"))
    assert events.tolist() == flips.tolist() == [[0], [0], [1], [1]]
    with pytest.raises(InputError, match=r"has 4 shots, but .* has 3"):
        read_measurements(measurements, circuit, sweep=saved(tmp_path / "s.b8", b"\0\1\1"))


def test_a_prior_saved_on_windows(tmp_path):
    text = "# café\r\nREPEAT 2 {\r\n\tError (0.125)  d0 l0 \r\n shift_detectors 1\r\n}"
    prior = read_prior(saved(tmp_path / "a.dem", text.encode("utf-16")))
    assert prior.flattened() == stim.DetectorErrorModel("error(0.125) D0 L0\nerror(0.125) D1 L0")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("error(0.1) D0\nerror(1.5) D0", "line 2"),
        ("error(0.1) D0\nerror(nan) D0", "line 2"),
        ("H 0", "line 1"),
        ("repeat 2 {\nerror(0.1) D0", "Unterminated"),
        ("repeat 1000000 {\nrepeat 1000000 {\nerror(0.1) D0\n}\n}", "unrolls to more than"),
        ("repeat 1 {\n" * 10_000, "nest deeper"),
    ],
    ids=range(6),
)
def test_bad_priors_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_prior(saved(tmp_path / "a.dem", text))
