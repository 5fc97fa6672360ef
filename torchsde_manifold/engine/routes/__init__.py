"""The ways to take steps, and the choice between them."""
