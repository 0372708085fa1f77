"""Benchmarks. docs/accuracy.md and docs/performance.md hold their results."""
