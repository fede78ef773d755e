"""Speed against peers, measured in one run. `python -m benchmarks --help` lists them."""
