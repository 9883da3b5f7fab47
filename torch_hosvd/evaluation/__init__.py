"""Scores, charts and pictures of results."""
