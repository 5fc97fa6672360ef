"""The graph of one path: its nodes, algebra and differentiation."""
