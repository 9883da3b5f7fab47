"""The first architecture: steps that each pass on only their estimate."""
