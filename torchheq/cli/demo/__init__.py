"""What ``torchheq demo`` measures and draws. Nothing here is public."""
