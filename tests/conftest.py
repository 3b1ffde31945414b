import os
import signal
from pathlib import Path

import jax
import pytest

from jaxmdp.driver import engines

# The tests spend their time compiling, so they and the processes they start ask for less of it.
# Those of the certificate are run with OPTIMISED set, on the code that users get.
_QUICK = " --xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
if jax.__version_info__ < (0, 13):
    _QUICK += " --xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true"
if not os.environ.get("OPTIMISED"):
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + _QUICK

jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# A shell's background job inherits an ignored Ctrl-C, and some tests send themselves one.
signal.signal(signal.SIGINT, signal.default_int_handler)

OUTSIDE_MODELS = Path(__file__).resolve().parents[2] / "shared" / "models"


@pytest.fixture
def x64():
    """JAX's x64 mode, for tests that transform in float64."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def outside_models():
    """Other people's model files, which are not part of the project."""
    if not (OUTSIDE_MODELS / "cases.json").exists():
        pytest.skip("the folder of outside model files is absent")
    return OUTSIDE_MODELS


@pytest.fixture(autouse=True)
def _choose_engines_afresh():
    """Which engine a test gets must not depend on the tests before it."""
    engines.forget()


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables exhaust a process's memory mappings."""
    yield
    jax.clear_caches()


def pytest_addoption(parser):
    parser.addoption("--renew-widths", action="store_true", help="see test_allowances.py")
