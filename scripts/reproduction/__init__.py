"""One module per paper. Each has ``run(dataset) -> str``, which returns its tables as Markdown."""
