"""Results, and the statistics, tables, figures and verdicts made from them.

`cell`, `result` and `store` are the data model. `statistics` turns results into ratios, `views`
and `paper` turn those into tables and figures, `render` writes them, and `page` is the report.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from reports.comparison import Comparison


def compare(base_dir: Path | str, new_dir: Path | str, *args: Any, **options: Any) -> Comparison:
    """Set each cell of one results folder against the same cell of an earlier one.

    Args:
        base_dir, new_dir: The two folders.
        min_effect: The least slow-down that counts, as a share.
        accept: Any of "model" (changed input files), "packages" (other versions) and "unchecked"
            (a gradient that could not be checked).
        drift: The share by which the machine's own speed may differ between the two runs.

    Returns:
        A `Comparison`, with its `exit_code` and `markdown()`. A folder that cannot be read or
        compared gives exit code 2.

    Raises:
        ValueError: If `accept` names something unknown.
    """
    # Here, because every measuring process and `--help` import this package, and need no SciPy.
    from reports import comparison

    return comparison.compare(base_dir, new_dir, *args, **options)
