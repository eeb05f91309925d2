"""Time one cell, and check its answers and gradients against the exact reference."""

from bench.measuring.task import measure

__all__ = ["measure"]
