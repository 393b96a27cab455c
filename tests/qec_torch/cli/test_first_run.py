import os
import subprocess
import sys

from qec_torch.cli.progress import COMPILING

# Help compiles nothing, so these two small kernels stand for all of a run's.
COMMAND_AND_TWO_KERNELS = """
import gc
import numpy as np
from qec_torch.cli.main import main
from qec_torch.core.arrays import hash_columns
from qec_torch.pulses.compiler.z_flow import chain_hashes

main()
chain_hashes(np.array([-1, 0]), hash_columns([1, 2]))
assert gc.isenabled()
"""


def test_only_the_first_command_says_that_it_compiles_and_it_does_so_once(tmp_path):
    def notices():
        command = [sys.executable, "-c", COMMAND_AND_TWO_KERNELS, "--help"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr

    assert notices() == f"{COMPILING}\n"
    assert notices() == ""
