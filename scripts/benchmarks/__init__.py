"""The suites of scripts/benchmark.py. Each prints Markdown tables."""
