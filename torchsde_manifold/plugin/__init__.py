"""The solver classes, and the only code that knows torchsde's internals."""
