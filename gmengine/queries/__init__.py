"""What users ask of a graph. Each query picks a method, and turns its solution into a result."""
