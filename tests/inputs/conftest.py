import jax
import pytest


@pytest.fixture(autouse=True)
def _as_users_have_it(lenient):
    """Users' models mix integers and floats, and broadcast."""


@pytest.fixture
def float32():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
