"""Run with `make bench`. docs/performance.md has the methods and the results."""
