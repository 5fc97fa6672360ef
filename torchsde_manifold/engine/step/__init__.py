"""One step: the method joined to an equation, and what rides along with it."""
