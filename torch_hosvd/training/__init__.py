"""Fitting the shipped weights, and users' own."""
