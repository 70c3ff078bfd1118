"""Feature layers, one method to a file. Their public names are in ``torchheq`` itself."""
