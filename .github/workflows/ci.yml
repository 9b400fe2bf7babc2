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
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # Besides the checks and tests, this builds the documentation strictly, into site/.
      - run: bash .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: site
          path: site/
