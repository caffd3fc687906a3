"""The `cuda` back end. `launch` runs the kernels; `source`, `nvrtc` and `diagnosis` need no GPU."""
