name: torch-hosvd
display_name: torch-hosvd
categories: [Image Processing]
contributions:
  commands:
    - id: torch-hosvd.denoise
      title: Denoise with a live preview
      python_name: torch_hosvd.napari.widget:DenoiseWidget
  widgets:
    - command: torch-hosvd.denoise
      display_name: Denoise
  menus:
    napari/layers/filter:
      - command: torch-hosvd.denoise
