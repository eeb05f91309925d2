"""`python -m diffapqp_bench` is the `diffapqp-bench` command."""

import sys

from diffapqp_bench._launch import launch

if __name__ == "__main__":
    sys.exit(launch())
