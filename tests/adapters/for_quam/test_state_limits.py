"""A state that would take minutes or gigabytes is refused, in a process that has neither."""

import json
import resource
import subprocess
import sys

import pytest
from quam_states import X180, account_of, edited, edited_state, pulse, state

_IMPORT_EACH = """
import sys
from qec_torch import InputError, adapters
for path in sys.argv[1:]:
    try:
        print(adapters.import_chip(path).chip.name)
    except InputError as error:
        print(error)
"""


def _cap():
    resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))


def test_limits_end_an_import_and_hundreds_of_qubits_are_within_them(tmp_path):
    doubling = {f"r{level}": f"#/r{level + 1}/r{level + 1}" for level in range(30)} | {"r30": "#/"}
    long = {"xy": {"operations": {"x180": pulse("GaussianPulse", length=20_000, amplitude=0.1, sigma=9)}}}
    texts = {
        "100 references": json.dumps(edited_state(doubling | {"qubits/a/T1": "#/r0/qubits/b/T1"})),
        "2,000,000 values": json.dumps({"long": long, "qubits": dict.fromkeys(range(120), "#/long")}),
        "100 levels": '{"qubits": ' + "[" * 500 + "]" * 500 + "}",
        "nested too deeply": '{"qubits": ' + "[" * 10**5 + "]" * 10**5 + "}",
        "33,554,432 bytes": json.dumps(state()) + " " * 2**25,
        "state5": json.dumps(edited_state({f"qubits/q{i}": state()["qubits"]["b"] for i in range(300)})),
    }
    paths = [tmp_path / f"state{index}.json" for index in range(len(texts))]
    for path, text in zip(paths, texts.values(), strict=True):
        path.write_text(text)
    command = [sys.executable, "-c", _IMPORT_EACH, *paths]
    lines = subprocess.run(
        command, capture_output=True, text=True, check=True, preexec_fn=_cap
    ).stdout.splitlines()
    assert [cause for cause, line in zip(texts, lines, strict=True) if cause not in line] == []
    assert lines[-1] == "state5"


@pytest.mark.parametrize("digits", [400, 5000])
def test_a_huge_integer_is_a_fault_of_its_field(tmp_path, digits):
    source = edited(tmp_path, {f"{X180}/amplitude": "huge"})
    source.write_text(source.read_text().replace('"huge"', "9" * digits))
    assert "x180_drag.amplitude must be a finite number" in account_of(source)
