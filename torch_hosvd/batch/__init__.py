"""Folders of files: planning, denoising and scoring them, in one process or in many."""
