"""Speed and robustness, beside peers: `python -m benchmarks`."""
