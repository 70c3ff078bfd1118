"""Controlled experiments on development speech, each behind a page of the manual."""
