name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # a test installs the package from this clone
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11" # the lowest versions of the dependencies have wheels for it
      - run: bash .ci/run
