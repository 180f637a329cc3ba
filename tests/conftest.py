import os
import tempfile

import jax
import pytest
from hypothesis import HealthCheck, settings

# Collecting doctests imports every module. These would overwrite the files of past releases, and pin
# all workers to one core.
collect_ignore = ["fixtures", "on_one_core.py"]

if "PYTEST_XDIST_WORKER" in os.environ:
    # Importing ArviZ writes to the user's cache with no lock, so two workers must not share one.
    _cache = tempfile.TemporaryDirectory()
    os.environ["XDG_CACHE_HOME"] = _cache.name

if jax.__version_info__ < (0, 11):
    # Tests spend their time compiling, which these flags halve. Later versions lack the first.
    quick = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    os.environ["XLA_FLAGS"] = f"{quick} {os.environ.get('XLA_FLAGS', '')}".strip()

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each compiled program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
