"""The ``nn.Module`` side of every method: the base classes, and the op that tracers see."""
