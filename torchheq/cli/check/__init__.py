"""``torchheq check``: every layer on a device, against plain torch on the CPU."""
