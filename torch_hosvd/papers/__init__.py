"""The papers' methods and wrappers, a file for each."""
