"""A worker process: it takes calls on standard input, and answers on standard output."""

import os
import pickle
import queue
import sys
import threading
import traceback
from contextlib import suppress
from typing import IO

from .packing import pack


def send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(8, "little") + message)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes:
    size = int.from_bytes(pipe.read(8), "little")
    message = pipe.read(size)
    if not message or len(message) < size:
        raise EOFError
    return message


def serve(answers: IO[bytes]) -> None:
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(EOFError):
            while True:
                calls.put(receive(sys.stdin.buffer))
        # However the parent ended, its pipe is closed, and no orphan goes on computing.
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        answer = _answer(calls.get())
        sys.stdout.flush()
        send(answers, answer)


def _answer(call: bytes) -> bytes:
    try:
        function, arguments, keywords = pickle.loads(call)
        return pack((None, function(*arguments, **keywords)))
    except Exception as error:
        trace = f"In the worker:\n{traceback.format_exc()}"
        error.add_note(trace)
        try:
            pickle.loads(answer := pack((error, None)))
        except Exception:
            return pack((RuntimeError(trace), None))
        return answer
