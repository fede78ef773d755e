"""One committed state: its clouds, the choice of rows, the answers to queries, and its checks."""
