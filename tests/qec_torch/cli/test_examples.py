"""`qec-torch examples`. That a wheel has the files is tested with the package."""


def test_examples_are_completed_but_never_overwritten(cli, tmp_path):
    chip, knobs = tmp_path / "chip.toml", tmp_path / "ion_knobs.csv"
    assert cli("examples", "--out", tmp_path)[0] == 0
    chip.unlink()
    assert cli("examples", "--out", tmp_path)[0] == 0
    assert "line of five" in chip.read_text()

    knobs.write_text("mine")
    status, _, error = cli("examples", "--out", tmp_path)
    assert (status, knobs.read_text()) == (2, "mine")
    assert f"{knobs} exists" in error

    status, _, error = cli("examples", "--out", knobs)
    assert (status, knobs.read_text()) == (2, "mine")
    assert f"cannot write {knobs}" in error
