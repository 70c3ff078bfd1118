"""Fitting and applying over a corpus: batches, processes and the journal."""
