"""Label propagation by ZooBP, on a sparse graph of pixels."""
