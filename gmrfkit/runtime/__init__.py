"""What a computation runs on: threads, executors, compiled kernels, memory, and the display of its progress."""
