"""Denoising many files safely, in one process or in many."""
