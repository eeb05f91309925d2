from bench.training.task import DISPATCHES, SETTINGS, function_label  # noqa: F401
