"""`python -m bench.cli` is `diffapqp-bench`, for programs that cannot rely on the PATH."""

import sys

from bench.cli import main

if __name__ == "__main__":
    sys.exit(main())
