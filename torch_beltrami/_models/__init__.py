"""The networks, their weights, and the files that models are stored in."""
