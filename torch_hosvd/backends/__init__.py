"""The back ends that run a stage."""
