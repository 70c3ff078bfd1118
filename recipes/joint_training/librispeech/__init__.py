"""The recipe on LibriSpeech: characters, unseen speakers, and unseen noises, rooms and devices."""
