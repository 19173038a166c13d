name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # the checks install the package from a clone of this checkout
      - uses: actions/setup-python@v5
        with:
          python-version: |  # the last is the default
            3.14
            3.11
      - run: .ci/run
