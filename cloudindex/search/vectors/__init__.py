"""Arrays and kernels for clouds of more than three dimensions."""
