from typing import ClassVar

from diffapqp_bench import AsvSuite


class Dispatch(AsvSuite):
    problems = ("model.py:dispatch",)
    methods = ("diffapqp", "bench/merit_order.py:MeritOrder")
    options: ClassVar = {"batch": 4, "cores": 1, "loss": "linear"}
