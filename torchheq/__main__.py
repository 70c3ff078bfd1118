"""``python -m torchheq``, which is also how ``torchrun -m torchheq`` starts it."""

from torchheq.cli import main

if __name__ == "__main__":
    main(prog_name="torchheq")
