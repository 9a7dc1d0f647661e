"""The kernels that are written in C, and what builds and loads them."""
