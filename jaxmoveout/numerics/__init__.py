"""Small tensors, implicit roots, compiling and batches. No geophysics."""
