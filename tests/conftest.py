import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

# Compiling is most of the suite's time, and these flags make it three times faster. XLA aborts
# on a flag that it does not know, hence the version check.
_flags = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    _flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    # A filter's loop is then compiled whole, and runs several times as fast.
    _flags += " --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
os.environ["XLA_FLAGS"] = _flags
os.environ["JAXDIFF_FRED_URL"] = "http://127.0.0.1:1/"  # no test may reach FRED itself
os.environ["XDG_CACHE_HOME"] = _cache = tempfile.mkdtemp()  # not the user's own
atexit.register(shutil.rmtree, _cache, ignore_errors=True)
# Workers, subprocesses and later runs share what any of them has compiled.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["PYTHONWARNINGS"] = "ignore:Error reading persistent compilation cache entry"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # which makes lowering quicker
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the other core has a worker of its own
gc.set_threshold(200_000)  # tracing makes so many objects that collections take a tenth of the time
os.environ["JAXDIFF_PROGRESS"] = "0"  # or standard error would depend on the machine's speed
os.environ["MPLBACKEND"] = "agg"
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("JAXDIFF_FAIL_ON_SKIP"):
        report.outcome = "failed"
    return report
