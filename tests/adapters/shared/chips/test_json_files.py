import json

import pytest

from qec_torch.adapters.shared.chips.json_reading import read_json
from qec_torch.adapters.shared.chips.json_writing import write_json_copy
from qec_torch.core.errors import InputError

TEXT = '{\r\n\t"µ": 1.50e0 ,"a" : [ 1, {"b": NaN, "c":"]}"} ],\r\n\t"d": {}\r\n}'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_only_the_given_fields_change(tmp_path, encoding):
    (tmp_path / "in.json").write_bytes(TEXT.encode(encoding))
    changes = {("a", 1, "b"): 0.25, ("a", 2): [3], ("d", "e"): "f"}
    assert write_json_copy(tmp_path / "in.json", tmp_path / "out.json", changes) == ["a[1].b", "a[2]", "d.e"]
    expected = TEXT.replace("NaN", "0.25").replace('"} ]', '"}, [3] ]').replace("{}", '{"e": "f"}')
    assert (tmp_path / "out.json").read_bytes() == expected.encode(encoding)
    assert json.loads(expected)["a"][2] == [3]


def test_a_field_with_no_place_writes_nothing(tmp_path):
    (tmp_path / "in.json").write_text(TEXT)
    with pytest.raises(InputError, match=r"cannot set x\.y"):
        write_json_copy(tmp_path / "in.json", tmp_path / "out.json", {("x", "y"): 1})
    assert not (tmp_path / "out.json").exists()


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda root: root["a"][1]["b"].number(), r"in.json: a\[1\].b must be a finite number, not NaN"),
        (lambda root: root["a"]["b"], r"in.json: a must be an object, not \[1"),
        (lambda root: root["d"]["e"], "in.json: d.e is missing"),
        (lambda root: root.get("x", 3).text(), r"x\[3\] is missing or null, and must be text"),
    ],
)
def test_errors_give_the_file_the_field_and_the_cause(tmp_path, read, message):
    (tmp_path / "in.json").write_text(TEXT)
    with pytest.raises(InputError, match=message):
        read(read_json(tmp_path / "in.json"))
