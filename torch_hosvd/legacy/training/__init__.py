"""Training of the architecture "v1", for start files and checkpoints that have it."""
