"""The commands give what Kaldi's own programs give, and those programs can read from them."""

import shlex
import sys

import pytest
import soundfile
from click.testing import CliRunner

import torchheq
from tests.corpus.helpers import assert_equalized, assert_same, read_all
from tests.kaldi_programs import kaldi
from torchheq.cli import main

pytestmark = pytest.mark.slow

BY_SPEAKER = "--utt2spk=ark:utt2spk ark:speakers.ark"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Five utterances of two speakers, from 20 to some 800 frames, with Kaldi's features and statistics."""
    folder = tmp_path_factory.mktemp("kaldi")
    waveforms, lengths, _, rate = torchheq.audio.synthetic_speech()
    clips = [row[:length] for row, length in zip(waveforms[:3], lengths, strict=False)]
    clips += waveforms[3, 2000:3720], waveforms[4:8, :16000].flatten()
    for index, clip in enumerate(clips):
        soundfile.write(folder / f"{index}.wav", clip, rate, "PCM_16")
    (folder / "wav.scp").write_text("".join(f"u{n} {n}.wav\n" for n in range(5)))
    (folder / "utt2spk").write_text("u0 a\nu1 a\nu2 b\nu3 b\nu4 b\n")
    (folder / "spk2utt").write_text("a u0 u1\nb u2 u3 u4\n")
    script = """
        compute-mfcc-feats --dither=0 --sample-frequency=8000 scp:wav.scp ark,scp:feats.ark,feats.scp
        compute-vad --vad-energy-threshold=0 --vad-energy-mean-scale=1 scp:feats.scp ark,scp:vad.ark,vad.scp
        compute-cmvn-stats scp:feats.scp ark:utterances.ark
        compute-cmvn-stats scp:feats.scp global.mat
        compute-cmvn-stats --spk2utt=ark:spk2utt scp:feats.scp ark:speakers.ark
        compute-cmvn-stats --weights=scp:vad.scp --spk2utt=ark:spk2utt scp:feats.scp ark:voiced.ark
    """
    kaldi(script, folder)
    return folder


@pytest.fixture
def run(folder, monkeypatch):
    monkeypatch.chdir(folder)

    def invoke(command):
        result = CliRunner().invoke(main, [*shlex.split(command), "--overwrite"], catch_exceptions=False)
        assert result.exit_code == 0, result.stderr

    return invoke


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("cmn", "apply-cmvn ark:utterances.ark"),
        ("cmvn", "apply-cmvn --norm-vars=true ark:utterances.ark"),
        ("cmn --utt2spk utt2spk", f"apply-cmvn {BY_SPEAKER}"),
        ("cmvn --utt2spk utt2spk", f"apply-cmvn --norm-vars=true {BY_SPEAKER}"),
        (
            "cmvn --utt2spk utt2spk --vad vad.scp",
            "apply-cmvn --norm-vars=true --utt2spk=ark:utt2spk ark:voiced.ark",
        ),
        ("'cmn(window=601, min_window=100)'", "apply-cmvn-sliding"),
        ("cmn --window 300", "apply-cmvn-sliding --center=true --cmn-window=300"),
        ("cmvn --window 101", "apply-cmvn-sliding --center=true --cmn-window=101 --norm-vars=true"),
        (
            "cmvn --window 300 --causal",
            "apply-cmvn-sliding --cmn-window=299 --min-cmn-window=1 --norm-vars=true",
        ),
        ("'deltas(style=kaldi)'", "add-deltas"),
        ("'deltas(3, context=3, style=kaldi)'", "add-deltas --delta-order=3 --delta-window=3"),
    ],
)
def test_a_method_matches_its_program(run, folder, ours, theirs):
    run(f"apply --method {ours} scp:feats.scp ours.ark")
    kaldi(f"{theirs} scp:feats.scp ark:theirs.ark", folder)
    assert_same(read_all("ours.ark"), read_all("theirs.ark"), 1e-4)


@pytest.mark.parametrize("norm_vars", ["true", "false"])
def test_global_statistics(run, folder, norm_vars):
    run(f"fit --method 'global-mvn(norm_vars={norm_vars})' scp:feats.scp model")
    run("apply --model model scp:feats.scp ours.ark")
    kaldi(f"apply-cmvn --norm-vars={norm_vars} global.mat scp:feats.scp ark:theirs.ark", folder)
    assert_same(read_all("ours.ark"), read_all("theirs.ark"), 1e-4)


def test_from_audio_to_normalized_deltas(run, folder):
    run("apply --extractor 'mfcc(style=kaldi, energy=true, lifter=22)' --method cmn scp:wav.scp ours.ark")
    kaldi(
        "add-deltas scp:feats.scp ark:- | apply-cmvn-sliding --center=true --cmn-window=9999 ark:- ark:theirs.ark",
        folder,
    )
    assert_same(read_all("ours.ark"), read_all("theirs.ark"), 2e-3)


def test_kaldi_reads_a_permissive_pipe_to_its_end(run, folder):
    (folder / "broken.scp").write_text((folder / "feats.scp").read_text() + "u5 missing.ark:3\n")
    command = f"{shlex.quote(sys.executable)} -m torchheq apply --method gaussian scp,p:broken.scp ark:-"
    kaldi(f"copy-feats {shlex.quote(f'ark:{command} |')} ark:theirs.ark", folder)
    assert_equalized(read_all("theirs.ark"), read_all("feats.ark"))
