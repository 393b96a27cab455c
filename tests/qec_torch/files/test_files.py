import pytest
import stim
import torch

from qec_torch import (
    InputError,
    PaperSettings,
    Settings,
    pulses,
    read_calibration,
    read_circuit,
    write_calibration,
)
from qec_torch.files.settings import as_values, build, read_settings, to_toml

CIRCUIT = "# café {\nR 0\nREPEAT 2 {\n  X_ERROR(0.0123456789) 0\n  M 0\n  DETECTOR(1, -2) rec[-1]\n}\n"
TOML = '# café\nepochs = 7\nmax_step = 0.5\n\n[paper]\noptimizer = "sgd"\n'
TABLE = "name,value,unit\nX(0).amplitude,0.375,full scale\nX(0).detuning,-1250000.5,Hz\n"
SPACE = pulses.Controls.for_circuit(stim.Circuit("X 0")).parameter_space()

FORMATS = {
    "circuit": (CIRCUIT, read_circuit, stim.Circuit(CIRCUIT)),
    "settings": (
        TOML,
        lambda path: read_settings(path, [Settings]),
        {"epochs": 7, "max_step": 0.5, "paper": PaperSettings(optimizer="sgd")},
    ),
    "table": (
        TABLE,
        lambda path: read_calibration(path, SPACE).values.tolist(),
        [0, 0, 0.375, 0.5, -1250000.5],
    ),
}
SAVED_AS = {
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "lower case": lambda text: text.lower().encode(),
    "upper case": lambda text: text.upper().encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "pasted": lambda text: text.replace(" ", "\u00a0").replace("-", "\u2212").encode(),
    "blank lines": lambda text: ("\n\n" + text.replace("\n", " \t\n\n")).encode(),
}


def read_as(kind, content, tmp_path):
    path = tmp_path / "file"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return FORMATS[kind][1](path)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("way", SAVED_AS)
def test_files_read_the_same_however_they_were_saved(kind, way, tmp_path):
    text, _, expected = FORMATS[kind]
    assert read_as(kind, SAVED_AS[way](text), tmp_path) == expected


@pytest.mark.parametrize(
    "text",
    [
        "name;value;unit\nX(0).amplitude;0,375;full scale\nX(0).detuning;-1.250.000,5;Hz\n",
        "My chip\n\nUnit\t Value \tName\tNote\n"
        "\t3.75E-01\tX(0).amplitude\tgood\nMHz\t-1.2500005\tX(0).detuning\n\t\t\t\n",
        'sep=,\n"name","value"\n"X(0).amplitude","+.375"\n# a note\n"X(0).detuning","-1,250,000.5"\n',
    ],
)
def test_tables_from_spreadsheets(text, tmp_path):
    assert read_as("table", text, tmp_path) == pytest.approx(FORMATS["table"][2], rel=1e-15)


@pytest.mark.parametrize(
    ("kind", "content", "cause"),
    [
        ("circuit", "H 0\nHH 1\n", "line 2: .*HH"),
        ("circuit", "H 0\n\nCZ 0\n", "line 3: .*even number"),
        ("circuit", "H 0\nX_ERROR(2) 0", "line 2: .*probabilit"),
        ("circuit", "M 0\nREPEAT 2 {\nM 0\n", "line 2: .*never closed"),
        ("circuit", "M 0\n}\n", "line 2: .*closes no"),
        ("circuit", "M 0\nREPEAT 0 {\nM 0\n}", "line 2: "),
        ("circuit", "REPEAT 2 {\nM 0\n}\nDETECTOR rec[-2]\nDETECTOR rec[-3]", r"line 5: rec\[-3\]"),
        ("circuit", "M 0\nMPP X0*Z0", "line 2: .*Hermitian"),
        ("circuit", "M 0\nCX 0 rec[-1]", "line 2: .*as its target"),
        ("circuit", "H 0\nELSE_CORRELATED_ERROR(0.1) X0", "line 2: .*directly follow"),
        ("circuit", "H 0\nH é", "line 2: .*not ASCII"),
        ("circuit", "REPEAT 2 {\n" * 5000, "line 33: .*nest"),
        ("circuit", b"\x89PNG\r\n\x1a\n\0" + bytes(range(1, 200)), "not a text file"),
        ("settings", "epochs = 3\nepoch = 4", "line 2: unknown setting 'epoch'; did you mean epochs"),
        ("settings", "\nshots = 0", "line 2: shots must be"),
        ("settings", "shots = 2.5", "line 1: shots must be a whole number"),
        ("settings", "live = 1", "line 1: live must be true or false"),
        ("settings", "[paper]\n\nmomentum = 2", "line 3: .*momentum"),
        ("settings", "epochs = 1\nshots = many", "line 2"),
        ("table", "X(0).alpha,1\n", "line 1: no header"),
        ("table", "name,value\nX(0).alpha,0,5\n", "line 2: more cells"),
        ("table", "name;value\nX(0).detuning;1,234\n", "line 2: .*decimal comma or a thousands"),
        ("table", "name,value\n\nX(0).alpha,nan\n", "line 3: .*not a finite number"),
        ("table", "name,value\nX(0).alpha,\n", "line 2: .*empty"),
        ("table", "name,value\nX(0).amplitude,1.2\n", "line 2: .*outside the bounds"),
        ("table", "name,value,unit\nX(0).detuning,1,rad\n", "line 2: .*unit is 'Hz'"),
        ("table", "name,value\nX(0).alpha,1\nX(0).alpha,2\n", "line 3: .*line 2 gives it another"),
        ("table", "name,value\nX(9).alpha,1\n", "none of this device's parameters"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_malformed_file_gives_the_file_the_line_and_the_cause(kind, content, cause, tmp_path):
    with pytest.raises(InputError, match=cause) as raised:
        read_as(kind, content, tmp_path)
    assert str(tmp_path / "file") in str(raised.value)


def test_a_table_reads_back_exactly_and_holds_no_formula(tmp_path):
    controls = pulses.Controls.for_circuit(stim.Circuit("H 0\nCZ 0 1\nH 0"))
    controls.gates["SQRT_X(0)"].specs = {"alpha": pulses.Spec(0.1, '=HYPERLINK("x")')}
    space = controls.parameter_space()
    values = space.values + space.scale / 3
    write_calibration(tmp_path / "table.csv", space, values)
    assert "'=HYPERLINK" in (tmp_path / "table.csv").read_text()
    assert torch.equal(read_calibration(tmp_path / "table.csv", space).values, values)


def test_settings_read_back(tmp_path):
    settings = Settings(epochs=0, live=True, max_step=float("inf"), paper=PaperSettings(entropy=1e-7))
    assert build(Settings, read_as("settings", to_toml(as_values(settings)), tmp_path)) == settings
