name: Performance

on:
  pull_request:
    types: [opened, synchronize, reopened, labeled, unlabeled]

permissions:
  contents: read

jobs:
  gate:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 2
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # Install your project's dependencies here. The action keeps their versions, and adds what is
      # missing, with PyTorch's CPU build and a cache.
      - uses: OWNER/diffapqp-bench/.github/actions/gate@main
        with:
          problem: model.py:dispatch
          arguments: --method diffapqp bench/merit_order.py:MeritOrder
