"""The sections of ``scripts/benchmark``: each has a ``TITLE``, and a ``run`` that returns Markdown."""
