"""What the kernels share. No file here is an operator."""
