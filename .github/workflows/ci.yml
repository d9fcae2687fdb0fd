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
