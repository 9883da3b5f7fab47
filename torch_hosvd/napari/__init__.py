"""The napari plug-in. napari finds it through ``napari.yaml``, and imports the widget when it is opened.

No module here imports torch until a background thread needs it, since that takes seconds.
"""
