"""`diffapqp-bench gate`: measure two versions of the code in turns, until each cell has a verdict.

`checkout` copies the base commit, `versions` runs each version's own files, `sequential` adds
rounds until the judge (`reports.comparison.judge`) can decide, and `gate` joins them.
"""
