"""All that knows a platform: arrays, kernels, rounding, compiling, memory and files."""
