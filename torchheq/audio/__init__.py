"""From waveforms to features, and enhancement of waveforms."""
