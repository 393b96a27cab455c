import json
import os
import signal
import socket
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
import pytest
import stim
from sweep_points import count_calls, die_always, die_once, fail_on_two, first_argument, flips, own_id

from qec_torch import InputError
from qec_torch.core.tape.writing import exact_text
from qec_torch.decoding import measure_logical_errors
from qec_torch.sweeps import grid, open_executor, sweep, sweep_logical_errors

NOISY = stim.Circuit("X_ERROR(0.0123456789) 0\nM 0")
POINTS = grid(circuit=[NOISY], seed=range(6))


@pytest.fixture(scope="module")
def local():
    with open_executor(workers=2) as executor:
        yield executor


@pytest.fixture
def threads():
    with ThreadPoolExecutor(1) as executor:
        yield executor


def test_grid_changes_its_last_axis_fastest():
    assert grid(a=[1, 2], b=["x", "y"]) == [
        {"a": 1, "b": "x"},
        {"a": 1, "b": "y"},
        {"a": 2, "b": "x"},
        {"a": 2, "b": "y"},
    ]
    with pytest.raises(InputError, match="axis basis"):
        grid(basis="XZ")


def test_results_equal_a_plain_loop_on_every_executor(local, threads):
    plain = [flips(**point) for point in POINTS]
    assert len(set(plain)) > 1
    with open_executor(workers=1) as one:
        for executor in (one, local, threads):
            assert sweep(flips, POINTS, executor=executor) == plain


def test_a_circuit_reaches_a_worker_and_returns_with_all_its_digits(local):
    with ProcessPoolExecutor(1, get_context("spawn")) as standard:
        for executor in (local, standard):
            assert sweep(first_argument, [{"circuit": NOISY}], executor=executor) == [0.0123456789]
    assert local.submit(lambda circuit: circuit, NOISY).result() == NOISY


def test_exact_text_keeps_tags_blocks_and_coordinates():
    circuit = stim.Circuit(r"""
        QUBIT_COORDS(0.123456789, 1e-9) 0
        REPEAT[a(\C] 3 {
            PAULI_CHANNEL_1[b(1)](0.0123456789, 0, 1e-17) 0
            MPP(0.001234567891) !X0*Z1
            H[(c)] 0
            DETECTOR(1, 2) rec[-1]
        }
        OBSERVABLE_INCLUDE(2) rec[-1]
    """)
    assert stim.Circuit(exact_text(circuit)) == circuit


def test_a_restart_computes_only_what_is_missing_or_damaged(tmp_path, threads):
    log, folder = tmp_path / "calls", tmp_path / "points"
    sweep(count_calls, grid(log=[log], x=[1]), executor=threads, folder=folder)
    next(folder.glob("*.json")).write_text('{"result": 1')
    sweep(count_calls, grid(log=[log], x=[2]), executor=threads, folder=folder)
    seen = []
    points = grid(log=[log], x=[3, 2, 1, 3])
    assert sweep(count_calls, points, executor=threads, folder=folder, on_finished=seen.append) == [
        9,
        4,
        1,
        9,
    ]
    assert log.read_text() == "1231"
    assert {each.point["x"]: each.was_stored for each in seen} == {1: False, 2: True, 3: False}


def test_points_that_differ_past_the_sixth_digit_are_stored_apart(tmp_path, threads):
    for probability in (0.01234561, 0.01234562):
        points = [{"circuit": stim.Circuit(f"X_ERROR({probability}) 0")}]
        assert sweep(first_argument, points, executor=threads, folder=tmp_path) == [probability]


def test_blocks_of_shots_give_the_known_rate_on_any_executor_and_are_reused(tmp_path, local, threads):
    circuit = stim.Circuit("X_ERROR(0.2) 0 1 2\nM 0 1 2\nDETECTOR rec[-1] rec[-2]\nDETECTOR rec[-2] rec[-3]")
    circuit += stim.Circuit("OBSERVABLE_INCLUDE(0) rec[-1]")
    sizes = {"block": 10_000, "folder": tmp_path}
    assert sweep_logical_errors(circuit, shots=20_000, executor=threads, **sizes).shots == 20_000
    counted = sweep_logical_errors(circuit, shots=45_000, executor=threads, **sizes)
    stored = [json.loads(path.read_text())["result"]["failures"] for path in tmp_path.glob("*.json")]
    assert (len(stored), sum(stored)) == (5, counted.failures)
    assert len(set(stored)) > 2
    majority = 3 * 0.2**2 * 0.8 + 0.2**3
    assert counted.rate == pytest.approx(majority, abs=4 * (majority / 45_000) ** 0.5)
    assert sweep_logical_errors(circuit, shots=45_000, block=10_000, executor=local) == counted
    assert measure_logical_errors(circuit, shots=45_000, block=10_000) == counted


def test_a_killed_worker_loses_nothing(tmp_path, local):
    assert sweep(die_once, grid(marker=[tmp_path / "died"], x=range(5)), executor=local) == [0, 1, 4, 9, 16]
    assert (tmp_path / "died").exists()


def test_a_point_that_kills_every_worker_is_named(local):
    with pytest.raises(InputError, match=r'keep dying on \{"x":7\}'):
        sweep(die_always, [{"x": 7}], executor=local)


def test_an_executor_that_breaks_for_good_keeps_its_finished_points(tmp_path):
    points = grid(marker=[tmp_path / "died"], x=range(4))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool, pytest.raises(InputError, match="broken"):
        sweep(die_once, points, executor=pool, folder=tmp_path / "points")
    assert len(list((tmp_path / "points").glob("*.json"))) == 2


def test_a_failure_is_raised_as_itself_and_keeps_the_finished_points(tmp_path, local):
    with pytest.raises(ZeroDivisionError) as caught:
        sweep(fail_on_two, grid(x=[1, 2]), executor=local, folder=tmp_path)
    assert "fail_on_two" in caught.value.__notes__[0]
    assert len(list(tmp_path.glob("*.json"))) == 1


def test_arrays_come_back_as_lists_and_printing_is_harmless(local):
    assert sweep(lambda n: print("noise") or np.arange(n), [{"n": 2}], executor=local) == [[0, 1]]


def test_bad_input_names_its_cause(tmp_path, threads):
    with pytest.raises(InputError, match="plain function"):
        sweep(lambda: 1, [{}], executor=threads, folder=tmp_path)
    with pytest.raises(InputError, match="dictionary"):
        sweep(flips, [1, 2], executor=threads)
    with pytest.raises(InputError, match="a set is not"):
        sweep(lambda: {1}, [{}], executor=threads)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write"):
        sweep(flips, POINTS, executor=threads, folder=tmp_path / "file")
    for settings, cause in (({"workers": 0}, "at least 1"), ({"workers": 2, "scheduler": "x"}, "not both")):
        with pytest.raises(InputError, match=cause), open_executor(**settings):
            pass


def run_script(tmp_path, text):
    (tmp_path / "script.py").write_text(textwrap.dedent(text))
    path = os.pathsep.join(sys.path)
    return subprocess.Popen(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        stdout=subprocess.PIPE,
        text=True,
    )


def test_a_script_needs_no_main_guard(tmp_path):
    script = run_script(
        tmp_path,
        """
        from qec_torch.sweeps import grid, sweep
        OFFSET = 10
        def shifted(x):
            return x + OFFSET
        print("once")
        print(sweep(shifted, grid(x=[1, 2]), folder="points"))
        """,
    )
    assert script.communicate(timeout=120)[0] == "once\n[11, 12]\n"


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_sweep_keeps_its_points_and_leaves_no_worker(tmp_path, stop):
    script = run_script(
        tmp_path,
        """
        import os, signal, time
        from qec_torch.sweeps import grid, open_executor, sweep
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def nap(seconds):
            time.sleep(seconds)
            return os.getpid()
        with open_executor(workers=1) as executor:
            report = lambda finished: print(finished.result, flush=True)
            sweep(nap, grid(seconds=[0, 600]), executor=executor, folder="points", on_finished=report)
        """,
    )
    worker = psutil.Process(int(script.stdout.readline()))
    script.send_signal(stop)
    script.communicate(timeout=60)
    deadline = time.monotonic() + 60
    while is_alive(worker) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not is_alive(worker)
    assert len(list((tmp_path / "points").glob("*.json"))) == 1


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_dask_cluster_gives_the_same_results_and_survives_a_killed_worker(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        # Dask serves health checks over HTTP even without a dashboard, by default on every interface.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    ) as cluster:
        assert cluster.scheduler_address.startswith("tcp://127.0.0.1:")
        with open_executor(scheduler=cluster.scheduler_address) as executor:
            assert sweep(flips, POINTS, executor=executor) == [flips(**point) for point in POINTS]
            assert sweep(first_argument, [{"circuit": NOISY}], executor=executor) == [0.0123456789]
            assert sweep(own_id, [{}], executor=executor) != [os.getpid()]
            points = grid(marker=[tmp_path / "died"], x=range(5))
            assert sweep(die_once, points, executor=executor) == [0, 1, 4, 9, 16]
            assert (tmp_path / "died").exists()


def test_a_scheduler_that_does_not_answer_is_named():
    pytest.importorskip("distributed")
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match=address), open_executor(scheduler=address, timeout=0.2):
            pass
    with pytest.raises(InputError, match="looks like"), open_executor(scheduler=""):
        pass


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="`dask` extra"), open_executor(scheduler="unused"):
        pass
