# mypy: ignore-errors
from bench.measuring.stored import gradient_file, is_baseline  # noqa: F401


def baseline_name(cell):
    return not cell.setting and is_baseline(cell)


def related(row, folder, cell):
    from bench.tasks import task_of
    from reports.result import Result

    result = Result.from_row(row)
    new = task_of(cell).with_baselines(result, folder)
    return row if new == result else new.to_row()
