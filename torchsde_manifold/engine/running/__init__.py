"""Running a solve: the loop, the adjoint, adaptive steps and failures."""
