name: Performance

on:
  pull_request:
    types: [opened, synchronize, reopened, labeled, unlabeled]

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  # `make gate` holds the layer to fixed budgets. This holds it to the branch that it would join.
  gate:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 2
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: |
            constraints.txt
            Makefile
      - run: make setup TORCH=cpu
      - uses: ./.github/actions/gate
        with:
          python: .venv/bin/python
          problem: qp-dense-conditioned ed portfolio
          arguments: --hours 2 --mode cs wu
