"""Which pages of which files are denoised together: those of one file, of a video, or of a scan."""
