import os
import subprocess
import sys

import pytest


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_fork_can_run_and_free_a_model_that_has_threads():
    code = """
import gc, os, murd
model = murd.load()
expected = model.style("siemens-3t", seed=1)
if os.fork() == 0:
    same = model.style("siemens-3t", seed=1) == expected
    del model
    gc.collect()
    os._exit(not same)
assert os.wait()[1] == 0
"""
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"OMP_NUM_THREADS": "4"}, check=True)
