"""Arrays and kernels for clouds of up to three dimensions."""
