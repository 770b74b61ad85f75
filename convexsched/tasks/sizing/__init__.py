"""How small a part of the node can be: one size, and the battery against the harvest."""
