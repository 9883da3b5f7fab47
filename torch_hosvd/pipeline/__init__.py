"""The one pipeline: prepare → estimate noise → denoise → diagnose → restore.

``denoise()``, ``Denoiser.forward``, the transform and the command all run ``steps.Pipeline``.
``streaming`` feeds it an array with named axes, a window of frames at a time.
"""
