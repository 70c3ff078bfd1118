"""The page that shows what a layer does to a corpus, and its statistics."""
