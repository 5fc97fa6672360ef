"""Kernels for the CPU, in C++ on vector types."""
