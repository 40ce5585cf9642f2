"""What the user declares: nodes, edges, parameters, and the checks on them."""
