"""One module per paper. Each has ``run(lab) -> str``, which returns its tables as Markdown."""
