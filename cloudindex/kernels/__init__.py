"""JIT options, vector instructions and threads."""
