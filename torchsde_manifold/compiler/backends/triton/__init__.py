"""The back end for GPUs. Triton itself is imported only when a kernel is built."""
