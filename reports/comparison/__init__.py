"""Has anything got worse? `judge` decides for one cell, and `summary` for a whole command."""

from reports.comparison.folders import compare
from reports.comparison.summary import Comparison

__all__ = ["Comparison", "compare"]
