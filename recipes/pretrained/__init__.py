"""Train the front ends that `torchheq.pretrained` gives, and score them on speech that they never heard."""
