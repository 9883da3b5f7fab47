"""What all methods share: their base classes, input conversion and the custom op."""
