"""Time one cell, and check its answers and gradients against the exact reference."""

from bench.measuring.bridge import measure, prepare

__all__ = ["measure", "prepare"]
