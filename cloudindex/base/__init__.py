"""Valid clouds, option checks, text, progress and extras. It imports nothing else but the errors."""
