import os
import sys
from pathlib import Path

import pytest
import torch
import yaml
from torch.testing import assert_close

import torchheq
from tests.integrations.snippets import run, snippet
from tests.integrations.toolkits import espnet_task
from tests.toolkits.training import (
    RATE,
    WORDS,
    assert_trained,
    report,
    speech,
    train_in_two_processes,
    write_speech,
)
from torchheq.integrations.espnet import Normalize, connect

ASRTask = espnet_task()

from espnet2.bin.asr_inference import Speech2Text  # noqa: E402
from espnet2.bin.asr_inference_streaming import Speech2TextStreaming  # noqa: E402

SMALL = {"attention_heads": 1, "linear_units": 16, "num_blocks": 1}
CONFIG = {
    "token_type": "word",
    "frontend_conf": {"fs": RATE, "n_fft": 512, "hop_length": 128},
    "specaug": "specaug",
    "specaug_conf": {"apply_time_warp": False, "time_mask_width_range": [0, 5]},
    "encoder": "contextual_block_transformer",
    "encoder_conf": {"output_size": 16, "block_size": 40, "hop_size": 16, "look_ahead": 16, **SMALL},
    "decoder": "transformer",
    "decoder_conf": SMALL,
    "model_conf": {"report_cer": False, "report_wer": False},
    "init": "xavier_uniform",
    "optim": "adam",
    "optim_conf": {"lr": 0.01},
    "batch_type": "unsorted",
    "batch_size": 4,
    "max_epoch": 2,
    "num_workers": 0,
    "num_att_plot": 0,
    "use_tensorboard": False,
    "use_matplotlib": False,
    "best_model_criterion": [["valid", "loss", "min"]],
    "keep_nbest_models": 2,
    **yaml.safe_load(snippet("toolkits.md", "ESPnet2", "yaml")),
}


@torch.no_grad()
def encode(model):
    clip = speech(1)[0][0]
    return model.eval().encode(clip[None], torch.tensor([len(clip)]))[0]


def train(folder):
    class Task(ASRTask):
        @classmethod
        def build_model(cls, args):
            models.append(super().build_model(args))
            return models[0]

    models = []
    command = [
        "--config",
        folder / "train.yaml",
        "--token_list",
        folder / "tokens",
        "--output_dir",
        folder / "exp",
    ]
    for part in "train", "valid":
        for data in "wav.scp,speech,sound", "text,text,text":
            command += [f"--{part}_data_path_and_name_and_type", folder / data]
        command += [f"--{part}_shape_file", folder / "wav.scp"]
    command += ["--dist_backend", "gloo", "--dist_world_size", 2, "--dist_rank", os.environ["RANK"]]
    Task.main(cmd=list(map(str, command)))
    report(folder, models[0], encoded=encode(models[0]))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("espnet")
    rows = write_speech(folder)
    for name, column in [("wav.scp", 0), ("text", 2)]:
        (folder / name).write_text("".join(f"utt{index} {row[column]}\n" for index, row in enumerate(rows)))
    (folder / "tokens").write_text("\n".join(["<blank>", "<unk>", *WORDS, "<sos/eos>"]) + "\n")
    (folder / "train.yaml").write_text(yaml.safe_dump(CONFIG))
    return folder / "exp", train_in_two_processes(__name__, folder)


def decoder(cls, folder, weights="2epoch.pth"):
    return cls(folder / "config.yaml", folder / weights, beam_size=2)


def test_a_decoder_restores_what_two_processes_trained(trained):
    folder, results = trained
    speech2text = decoder(Speech2Text, folder)
    assert_trained(speech2text.asr_model.normalize)
    assert_close(encode(speech2text.asr_model), results["encoded"])
    assert speech2text(speech(1)[0][0])[0][3].score.isfinite()


def test_the_average_of_checkpoints_holds_the_average_layer(trained):
    first, second, mean = (
        decoder(Speech2Text, trained[0], name).asr_model.normalize.state_dict()
        for name in ("1epoch.pth", "2epoch.pth", "valid.loss.ave.pth")
    )
    assert_close(mean, {name: (first[name] + second[name]) / 2 for name in first})


def encoder_input(speech2text, clip, size):
    seen, chunks = [], clip.split(size)
    speech2text.asr_model.encoder.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    for index, chunk in enumerate(chunks):
        speech2text(chunk, is_final=index == len(chunks) - 1)
    return torch.cat(seen, 1)


def test_a_layer_of_whole_utterances_refuses_chunks(trained):
    clip = speech(1)[0][0]
    with pytest.raises(RuntimeError, match=r"each chunk by itself.*window=300.*connect"):
        encoder_input(decoder(Speech2TextStreaming, trained[0]), clip, 4000)
    with pytest.raises(ValueError, match=r"cannot be decoded in chunks.*window=300"):
        connect(decoder(Speech2TextStreaming, trained[0]))
    assert encoder_input(decoder(Speech2TextStreaming, trained[0]), clip, len(clip)).shape[2] == 80


@pytest.mark.parametrize("size", [1500, 4096])
@pytest.mark.parametrize("name", ["LearnableHEQ", "CMVN", "GlobalMVN"])
def test_chunks_give_the_features_of_the_whole_utterance(trained, name, size):
    speech2text, clip = decoder(Speech2TextStreaming, trained[0]), speech(1)[0][0]
    raw = speech2text.asr_model._extract_feats(clip[None], torch.tensor([len(clip)]))[0]
    if name == "GlobalMVN":  # It maps frame by frame, and needs no connecting.
        layer = torchheq.GlobalMVN(80).fit([raw[0]])
        speech2text.asr_model.normalize = Normalize(layer)
    else:
        layer = torchheq.CMVN(window=50) if name == "CMVN" else torchheq.LearnableHEQ(80, window=50)
        speech2text.asr_model.normalize = Normalize(layer)
        speech2text = run("toolkits.md", "ESPnet2", 1, speech2text=speech2text)["speech2text"]
    for _ in range(2):  # The second utterance must start afresh.
        assert_close(encoder_input(speech2text, clip, size), layer(raw), rtol=1e-3, atol=1e-3)


if __name__ == "__main__":
    train(Path(sys.argv[1]))
