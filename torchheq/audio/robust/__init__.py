"""``RobustFrontEnd`` and its stages, which are private."""
