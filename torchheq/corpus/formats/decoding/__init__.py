"""Decoding audio whole: what a container promises, the two decoders, and segments."""
