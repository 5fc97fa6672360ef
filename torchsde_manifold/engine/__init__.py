"""Time stepping: the grid, the noise, the loop, its gradients and its compilation."""
