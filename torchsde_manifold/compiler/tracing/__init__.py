"""From torch code to a graph: the tracer and its operator rules."""
