"""Benchmarks. docs/performance.md and docs/papers.md describe their methods."""
