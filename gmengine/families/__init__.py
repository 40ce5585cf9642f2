"""Each kind of node: its potentials, its posterior moments, its expected statistics and its M step."""
