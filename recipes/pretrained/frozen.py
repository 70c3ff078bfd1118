"""LibriSpeech's word errors with a frozen recognizer, behind an enhancer."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
import transformers
from rapidfuzz.distance import Levenshtein
from tqdm import tqdm

from recipes.joint_training.librispeech.conditions import Surroundings
from recipes.joint_training.librispeech.lists import SAMPLE_RATE, read_audio, read_list
from recipes.pretrained.results import Errors, by_speaker

RECOGNIZERS = {"wav2vec2": "facebook/wav2vec2-base-960h", "Whisper": "openai/whisper-tiny"}
CONDITIONS = ("clean", "noise", "all")
SNR = 5.0
_TOKENS_PER_SECOND = 7  # Twice as many as speech has. In noise Whisper may repeat itself without end.

Transcribe = Callable[[torch.Tensor], str]


def recognizer(name: str) -> Transcribe:
    """Greedy decoding, with no language model."""
    processor = transformers.AutoProcessor.from_pretrained(RECOGNIZERS[name])
    kind = transformers.AutoModelForSpeechSeq2Seq if name == "Whisper" else transformers.AutoModelForCTC
    model = kind.from_pretrained(RECOGNIZERS[name], dtype=torch.float32).eval()

    transformers.logging.set_verbosity_error()  # Whisper would remark on its longest text at each call.

    def transcribe(waveform: torch.Tensor) -> str:
        inputs = processor(waveform.numpy(), sampling_rate=SAMPLE_RATE, return_tensors="pt")
        if name == "Whisper":
            most = min(440, 8 + _TOKENS_PER_SECOND * len(waveform) // SAMPLE_RATE)
            tokens = model.generate(**inputs, language="en", task="transcribe", max_new_tokens=most)
            return processor.decode(tokens[0], skip_special_tokens=True)
        return processor.decode(model(**inputs).logits[0].argmax(-1))

    return transcribe


@torch.inference_mode()
def errors(
    data: Path,
    split: str,
    transcribe: Transcribe,
    enhancer: torch.nn.Module | None,
    every: int = 1,
    conditions: Sequence[str] = CONDITIONS,
) -> Errors:
    """Score one utterance in ``every`` of the list "dev" or "test"."""
    rows = read_list(data / f"librispeech/{split}.tsv", "path", "speaker", "text")[::every]
    surroundings = Surroundings(data, split)
    counts = {name: np.zeros(len(rows)) for name in ("total", *conditions)}
    for index, row in enumerate(tqdm(rows, leave=False, disable=None)):
        speech, said = read_audio(data / "librispeech" / row["path"]), row["text"].split()
        counts["total"][index] = len(said)
        for condition in conditions:
            heard = torch.from_numpy(surroundings.apply(speech, condition, SNR, [index]))
            heard = heard if enhancer is None else enhancer(heard[None])[0]
            words = re.findall(r"[A-Z0-9']+", transcribe(heard).upper())
            counts[condition][index] = Levenshtein.distance(said, words)
    return by_speaker([row["speaker"] for row in rows], counts)
