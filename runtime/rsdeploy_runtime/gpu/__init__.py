"""NVIDIA GPUs: the driver, and TensorRT engines. Running on a real GPU is untested."""
