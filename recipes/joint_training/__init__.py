"""Train a CTC recognizer jointly with a front end: ``python -m recipes.joint_training --help``."""
