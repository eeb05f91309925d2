"""The pytest-benchmark suite: `pytest bench/pytest_suite`."""
