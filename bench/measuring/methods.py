"""The earlier place of these names."""

from bench.methods import Forward, build_method

__all__ = ["Forward", "build_method"]
