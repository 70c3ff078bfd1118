"""One module for each way of storing a matrix or a waveform. None of them knows about corpora."""
