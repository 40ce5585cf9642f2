"""Structure only, with no numbers: what is hidden, in which cliques, in which order, at what cost."""
