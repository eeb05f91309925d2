"""Result rows, and the tables, figures and verdicts made from them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from reports.comparison import Comparison, compare
    from reports.page import write_report
    from reports.terminal import summary

__all__ = ["Comparison", "compare", "summary", "write_report"]

_MODULES = {
    "Comparison": "comparison",
    "compare": "comparison",
    "summary": "terminal",
    "write_report": "page",
}


def __getattr__(name: str) -> Any:
    """Load pandas, SciPy and Matplotlib on first use, so that the command line starts quickly."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
