"""Ways to see a graph and its plan."""
