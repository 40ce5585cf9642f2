"""Methods that partition the hidden nodes into groups, and call the exact engine on one group at a time."""
