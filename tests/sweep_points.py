"""Functions for workers to import. They are light, so that a worker starts quickly."""

import os
import signal


def flips(circuit, seed):
    return int(circuit.compile_sampler(seed=seed).sample(10_000).sum())


def first_argument(circuit):
    return circuit[0].gate_args_copy()[0]


def own_id():
    return os.getpid()


def count_calls(log, x):
    with log.open("a") as file:
        file.write(str(x))
    return x * x


def die_always(x):
    os.kill(os.getpid(), signal.SIGKILL)


def die_once(marker, x):
    if x == 2 and not marker.exists():
        marker.touch()
        die_always(x)
    return x * x


def fail_on_two(x):
    return 1 / (x - 2)
