name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: true

jobs:
  # The real data sets may not be redistributed, so the tests that need them skip here.
  run:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    # .ci/run installs Chromium with apt, as root, and Ubuntu has Chromium only as a snap.
    container:
      image: python:3.11-bookworm
      # The Milvus server needs a network namespace, killed servers an init to reap them,
      # and Chromium more shared memory than Docker's default.
      options: --cap-add SYS_ADMIN --cap-add NET_ADMIN --init --shm-size 1g
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - run: .ci/run

  # The README's first install as a Mac gets it, with Core ML, and the tests that do not need Linux.
  macos:
    runs-on: macos-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python3 -m venv .venv && .venv/bin/pip install -c constraints.txt ".[photos]"
      - run: .venv/bin/python -m tests.packaging.extras photos
      - run: .venv/bin/pip install -c constraints.txt ".[text]" pytest hypothesis
      - run: .venv/bin/pytest tests/features tests/hashing
      - run: .venv/bin/pytest -m slow tests/library/test_first_start.py
