# This has not been run on GitHub. The script that it calls is run for every change.
name: CI

on:
  push:
    branches: [main]
  pull_request:
  # The script installs the newest JAX, so a weekly run finds what a new release of it breaks.
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The script uses the oldest and the newest that it finds.
          python-version: |
            3.11
            3.13
      - run: .ci/run
