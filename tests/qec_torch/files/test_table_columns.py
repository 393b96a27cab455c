"""A table's bounds under any title, its other columns, and its decimal marks."""

import math

import pytest
import stim
import torch

from qec_torch import FactorGraph, InputError, Parameter, read_calibration, read_parameters

CIRCUIT = stim.Circuit.generated("repetition_code:memory", distance=4, rounds=3)
LAB = """
import numpy as np

class Lab:
    "Its readout is best at 112 mW. It notes each power that it plays."
    def __init__(self, circuit):
        self.sampler, self.rng = circuit.compile_sampler(seed=0), np.random.default_rng(0)

    def play(self, candidates, shots):
        powers = np.array([each["power"] for each in candidates])
        with open(__file__ + ".log", "a") as log:
            print(*powers, file=log)
        bits = self.sampler.sample(len(powers) * shots).reshape(len(powers), shots, -1)
        return bits ^ (self.rng.random(bits.shape) < 0.01 + 5e-4 * (powers[:, None, None] - 112) ** 2)
"""


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return tmp_path / "t.csv"

    return write


@pytest.fixture
def train(cli, tmp_path):
    """Gives the terminal's text, and the powers that this call played."""
    (tmp_path / "lab.py").write_text(LAB)
    CIRCUIT.to_file(tmp_path / "c.stim")

    def run(path, *flags):
        (log := tmp_path / "lab.py.log").write_text("")
        status, out, err = cli(
            "train", tmp_path / "c.stim", "--parameters", path, "--controller", f"{tmp_path}/lab.py:Lab",
            "--out", tmp_path / "run", "--candidates", 10, "--shots", 500, "--eval-shots", 0, *flags,
        )  # fmt: skip
        assert status == 0, err
        return out + err, [float(power) for power in log.read_text().split()]

    return run


def with_columns(titles, cells):
    return f"name,value,scale,unit,{titles},affects\npower,120,4,mW,{cells},*\n"


@pytest.mark.parametrize(
    "titles",
    [
        "lower_limit,upper_limit", "Lower (mW),Upper [mW]", "min_value,max_value", "lowerBound,upperBound",
        "lb,ub", "lo,hi", "MIN.,MAX.", "floor,ceiling", "range-low,range-high", "min_mW,max / mW",
        "minval,maxval", "lbound,ubound", "at least,at most", "Safe Minimum in mW,safe_max_mW",
    ],
)  # fmt: skip
def test_bounds_are_honoured_under_other_titles(table, titles, caplog):
    expected = Parameter("power", 120, 4, "*", unit="mW", lower=119, upper=121)
    assert read_parameters(table(with_columns(titles, "119,121"))) == [expected]
    assert not caplog.text


@pytest.mark.parametrize(
    ("titles", "cells", "cause"),
    [
        ("Lower (V)", "0.1", "'V' is not the unit of power, which is in mW"),
        ("max (MW)", "121", "'MW' is not the unit"),
        ("max_step", "1", "'step' is not the unit"),
        ("lower,min", "119,118", "'lower' gives the lower one already"),
        ("max,max", "121,122", "gives the upper one already"),
        *(
            (title, "500", "by its title")
            for title in ("limit", "Vmax", "AOM damage limit", "Obergrenze", "上限")
        ),
        *(
            (title, "1", "by its title")
            for title in ("tolerance", "±", "do not exceed", "hw_bounds", "no less than")
        ),
        ("range", "119..121", "by its title"),
        ("plage", '"[100, 130]"', "ranges around the values"),
        ("ok", "<130", "ranges around the values"),
        ("from,to", "0,900", "lie below the values"),
        ("yläraja", "125", "lie above the values"),
        ("", "125", "lie above the values"),
    ],
)
def test_a_column_that_might_be_a_bound_is_refused(table, titles, cells, cause):
    with pytest.raises(InputError, match=f"t.csv, line 1: the column .* may be a bound, .*{cause}"):
        read_parameters(table(with_columns(titles, cells)))


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("channel,year", "3,2024"),
        ("previous", "119.5"),
        ("note on limits", "121"),
        ("Shift,minutes", "night shift,3"),
        ("high priority", "yes"),
        ('"cable, rack"', "7"),
    ],
)
def test_every_other_column_is_ignored_and_named(table, titles, cells, caplog):
    assert read_parameters(table(with_columns(titles, cells))) == [Parameter("power", 120, 4, "*", unit="mW")]
    assert all(
        f"`{title}`" in caplog.text for title in ([titles[1:-1]] if '"' in titles else titles.split(","))
    )


def test_row_numbers_without_a_title_and_a_calibrations_other_columns_are_named(table, caplog):
    parameters = read_parameters(table(",name,value,scale,affects,,\n0,bias,0.5,0.1,*,,\n"))
    assert caplog.messages[0].endswith("ignoring the column 1 (untitled)")
    read_calibration(
        table("name,value,uint\nbias,1,mV\n"), FactorGraph.from_parameters(CIRCUIT, parameters).space
    )
    assert caplog.messages[1].endswith("ignoring the column `uint`")


@pytest.mark.parametrize(
    ("rows", "cells"),
    [
        ("a;5.125;0,002;*", ("'0,002' in line 2", "'5.125' in line 2")),
        ("a;5,125;0.002;*", ("'0.002' in line 2", "'5,125' in line 2")),
        ("a;5.125;1;*\nb;1;0,5;*", ("'0,5' in line 3", "'5.125' in line 2")),
        ("a;5.1;1;*\nb;1;0,5;*", ("'5.1' in line 2", "'0,5' in line 3")),
    ],
)
def test_mixed_decimal_marks_are_refused_with_both_cells(table, rows, cells):
    with pytest.raises(InputError, match=".*".join(cells)):
        read_parameters(table(f"name;value;scale;affects\n{rows}\n"))


def test_a_calibration_with_mixed_marks_is_refused_too(table):
    space = FactorGraph.from_parameters(CIRCUIT, [Parameter(name, 0, 1, "*") for name in "ab"]).space
    with pytest.raises(InputError, match=r"'0,5' in line 3.*'5\.125' in line 2"):
        read_calibration(table("name;value\na;5.125\nb;0,5\n"), space)


@pytest.mark.parametrize(
    ("row", "value"),
    [("5.125;0.002", 5.125), ("5,125;0,002", 5.125), ("5.125;1.000,5", 5125), ("5 125;0,5", 5125)],
)
def test_one_decimal_mark_is_read(table, row, value):
    assert read_parameters(table(f"name;value;scale;affects\na;{row};*\n"))[0].value == value


def test_a_run_names_what_it_ignores_and_shows_what_each_parameter_affects(table, train, caplog):
    shown, _ = train(table("name,value,scale,affects,note\npower,120,4,3,5\n"), "--epochs", 0)
    assert "ignoring the column `note`" in caplog.text
    assert "If '5' in the next column is one of its targets" in caplog.text
    assert "power = 120, unbounded, affects 3: R(3), CX(2-3), CX(4-3), MR(3)\n" in shown


def test_the_lab_never_plays_beyond_a_bound(table, train):
    _, played = train(table(with_columns("lower_limit,upper_limit", "119,121")), "--epochs", 5)
    assert 119 == min(played) < max(played) <= 121


def test_a_stored_run_whose_bounds_were_passed_over_resumes_within_them(table, train, tmp_path):
    _, before = train(table(with_columns("note,note 2", "119,121")), "--epochs", 5)
    assert before[-1] < 118
    saved = torch.load(checkpoint := tmp_path / "run" / "checkpoint.pt")
    statement = saved["device"]["table"]["power"]
    saved["device"]["table"]["power"] = {
        "reach": statement["reach"],
        "unit": "mW",
        "bounds": [-math.inf, math.inf],
    }
    torch.save(saved, checkpoint)
    (kept := tmp_path / "run" / "parameters.csv").write_text(
        with_columns("lower_limit,upper_limit", "119,121")
    )
    _, after = train(kept, "--epochs", 8, "--resume")
    assert 119 == min(after) < max(after) <= 121


@pytest.mark.parametrize(
    "refused",
    [with_columns("range", "119..121"), "name;value;scale;unit;affects\npower;1.200;0,5;mW;*\n"],
)
def test_a_stored_run_whose_table_is_now_refused_goes_on_as_it_was_read(
    table, train, tmp_path, caplog, refused
):
    train(table(with_columns("lower,upper", "117,121")), "--epochs", 2)
    (kept := tmp_path / "run" / "parameters.csv").write_text(refused)
    for epochs in (3, 4):
        said, played = train(kept, "--epochs", epochs, "--resume")
        assert "power = 120 mW, within [117, 121]" in said
        assert 117 <= min(played) < max(played) <= 121
    assert "A new run would refuse this table" in said + caplog.text
