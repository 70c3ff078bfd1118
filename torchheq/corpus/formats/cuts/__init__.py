"""lhotse's cuts, as its manifests and its Shar both hold them: their timeline, reading them and writing them."""
