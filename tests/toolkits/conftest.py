import os

# Each file needs its toolkit, and minutes: `make test-toolkits` runs them.
collect_ignore_glob = [] if os.environ.get("TORCHHEQ_TOOLKITS") else ["test_*.py"]
