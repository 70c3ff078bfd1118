"""Adapting a Gaussian model to the features, instead of the features to the model."""
