"""The stages of a search under the best pose, for clouds of up to three dimensions."""
