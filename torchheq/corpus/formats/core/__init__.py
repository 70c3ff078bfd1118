"""What the formats share: their base classes, the registry, and the reading of bytes, lists and paths."""
