"""Speed comparisons and long statistical checks. Run `python -m benchmarks --help`."""
