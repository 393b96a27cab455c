PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := -m pip install --quiet --disable-pip-version-check
INSTALL := $(BIN)/python $(PIP_INSTALL) --constraint constraints.txt
IMPORTER_TESTS := $(addprefix tests/adapters/,for_cirq for_laboneq/test_laboneq_chip.py for_quam/test_against_quam.py)
EXPORT_TESTS := $(addprefix tests/adapters/,shared/exports for_qblox for_qiskit/test_qiskit_pulse.py)
DRIVER_TESTS := tests/adapters/for_qibolab/test_drivers.py
SITE_PACKAGES := -c 'import sysconfig; print(sysconfig.get_path("purelib"))'

.PHONY: demo test test-stacks lint

demo: .venv/installed
	$(BIN)/qec-torch train --chip realistic --epochs 20 --eval-every 2 --out runs/demo-$$(date +%Y%m%d-%H%M%S)

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

# Qblox and qiskit-dynamics each need an environment of their own. Both have a Qiskit 1.x.
test-stacks: .venv-qblox/installed .venv-qiskit1/installed .venv-labs/installed
	.venv-labs/bin/python -c 'import laboneq_applications, quam'
	.venv-labs/bin/python -m pytest --disable-warnings $(IMPORTER_TESTS)
	.venv-labs/bin/python -c 'import qat; from qibolab.instruments import qblox, qibosoq, qm'
	.venv-labs/bin/python -m pytest --disable-warnings $(DRIVER_TESTS)
	.venv-labs/bin/python -m pytest --disable-warnings tests/adapters/shared/exports tests/adapters/for_openpulse -k qat
	QT_QPA_PLATFORM=offscreen .venv-qblox/bin/python -c 'import q1simulator, qblox_scheduler'
	.venv-qblox/bin/python -m pytest --disable-warnings $(EXPORT_TESTS) -k 'qblox or qiskit'
	.venv-qiskit1/bin/python -c 'import qiskit_dynamics'
	.venv-qiskit1/bin/python -m pytest --disable-warnings $(EXPORT_TESTS) -k qiskit

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) --editable '.[dev,chromobius,dask,laboneq,leakage,openpulse,qibolab,tesseract]'
	touch $@

.venv-labs/installed: .venv/installed-dev requirements-labs.txt requirements-drivers.txt
	test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(PIP_INSTALL) --no-deps --requirement requirements-labs.txt --requirement requirements-drivers.txt
	$(BIN)/python $(SITE_PACKAGES) > "$$($(@D)/bin/python $(SITE_PACKAGES))/main.pth"
	touch $@

.venv-qblox/installed: PACKAGES := --editable '.[qblox]' q1simulator PySide6-Essentials
.venv-qiskit1/installed: PACKAGES := --editable . qiskit-dynamics

.venv-%/installed: pyproject.toml constraints-%.txt
	test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python $(PIP_INSTALL) --constraint constraints-$*.txt $(PACKAGES) hypothesis pytest
	touch $@
