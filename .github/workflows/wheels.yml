# Builds a release's wheels on their own systems, and tries each on every Python.
# cibuildwheel's settings are in pyproject.toml. Nothing is published: the wheels are kept with the run.
name: Wheels

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  wheel:
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm, windows-2025, macos-15]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: mamba-org/setup-micromamba@v2
      - name: Fetch the headers of the Pythons that get a module
        shell: bash
        run: |
          for version in 3.10 3.11 3.12; do
            micromamba create --yes --no-deps --channel conda-forge --prefix "./build/pythons/$version" "python=$version"
          done
      - name: Build and test
        run: pipx run --spec "cibuildwheel==4.*" cibuildwheel --output-dir dist
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.runner }}
          path: dist/*.whl
