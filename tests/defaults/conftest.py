"""These tests run as users do: with x64 off, and JAX's own rules of promotion."""

import pytest


@pytest.fixture(autouse=True)
def _users_settings(float32, lenient):
    pass
