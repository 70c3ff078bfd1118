"""``RobustFrontEnd`` and its stages."""
