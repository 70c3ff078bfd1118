"""Decoding of audio that the tests build themselves: tags, wrong lengths, lost packets, pipes and the cache."""

import gc
import io
import os
import struct
import threading
from concurrent.futures import ThreadPoolExecutor

import av
import numpy as np
import pytest
import soundfile

from tests.corpus.helpers import assert_same, read_all, samples_of, write_audio
from torchheq import corpus
from torchheq.corpus import CorpusError
from torchheq.corpus.formats.core import spool
from torchheq.corpus.formats.decoding import decoders, sound


def test_amr_is_read_whole_or_refused(tmp_path):
    (path := tmp_path / "a.amr").write_bytes(whole := b"#!AMR\n" + 20 * (b"\x3c" + bytes(31)))
    assert len(samples_of(path)) == 20 * 160
    path.write_bytes(2 * whole)
    assert len(samples_of(path)) == 40 * 160
    path.write_bytes(whole[:-5])
    with pytest.raises(CorpusError, match="cut short: it holds 27 of"):
        samples_of(path)
    path.write_bytes(whole + b"\x44" + bytes(5) + whole[6:])
    try:  # The FFmpeg of PyAV 19 decodes it.
        assert len(samples_of(path)) == 41 * 160
    except CorpusError as error:
        assert "comfort noise" in str(error) and "damaged" not in str(error)


def encode(format, seconds=2.0, rate=16000, **options):
    samples = 0.2 * np.sin(2 * np.pi * 220 * np.arange(round(seconds * rate)) / rate)
    samples[: rate // 4] += np.random.default_rng(0).normal(0, 0.1, rate // 4)
    file = io.BytesIO()
    soundfile.write(file, samples, rate, format=format, **options)
    return bytearray(file.getvalue())


def test_an_mp3_is_read_whole_without_its_length_frame_or_among_tags(tmp_path):
    content = encode("MP3", rate=48000, bitrate_mode="VARIABLE", compression_level=0.4)
    (path := tmp_path / "a.mp3").write_bytes(content)
    whole = samples_of(path)
    np.testing.assert_allclose(whole, soundfile.read(path)[0], atol=1e-5)
    tag, last = b"ID3\3\0\0\0\0\1\0" + b"\xff\xfb" * 64, b"TAG" + b"x" * 125
    path.write_bytes(tag + content + last + tag + content + last)
    np.testing.assert_array_equal(samples_of(path), np.tile(whole, 2))
    for lead in b"", b"the end of a frame" * 5:
        path.write_bytes(lead + content[content.index(b"\xff\xfb", 4) :])
        np.testing.assert_allclose(samples_of(path)[1105 : 1105 + len(whole)], whole, atol=1e-5)


def test_lengths_that_were_never_filled_in_or_are_wrong(tmp_path):
    wav, flac = encode("WAV"), encode("FLAC")
    expected = soundfile.read(io.BytesIO(wav), dtype="float32")[0]
    cases = {
        "zero.wav": wav[:4] + bytes(4) + wav[8:40] + bytes(4) + wav[44:],
        "tagged.wav": wav + b"LIST\5\0\0\0INFOx\0" + b"id3 \x90\0\0\0cut off",
        "padded.wav": wav + bytes(5000),
        "zero.flac": flac[:22] + bytes(20) + flac[42:],
        "small.flac": flac[:22] + (4096).to_bytes(4) + flac[26:],
    }
    for name, content in cases.items():
        (tmp_path / name).write_bytes(content)
        np.testing.assert_allclose(samples_of(tmp_path / name), expected, atol=4e-5, err_msg=name)
    (tmp_path / "small.wav").write_bytes(wav[:40] + struct.pack("<I", 2000) + wav[44:])
    with pytest.raises(CorpusError, match="more bytes follow"):
        read_all(tmp_path / "small.wav")


def test_a_playlist_opens_no_other_file(tmp_path):
    write_audio(tmp_path / "a.wav")
    (tmp_path / "list.m4a").write_text("ffconcat version 1.0\nfile a.wav\n")
    with pytest.raises(CorpusError, match="cannot be read as audio"), pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        corpus.read(".")["list"]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("format", ["WAV", "FLAC", "MP3"])
def test_audio_from_a_named_pipe(tmp_path, format):
    (tmp_path / "file").write_bytes(content := encode(format))
    os.mkfifo(pipe := tmp_path / "talk")
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    assert_same(read_all(pipe), {"talk": samples_of(tmp_path / "file")})


@pytest.fixture
def decodings(monkeypatch):
    """The files that FFmpeg is asked to decode, with a spool that holds less than one of them at first."""
    calls, decode = [], decoders.ffmpeg_blocks
    monkeypatch.setattr(decoders, "ffmpeg_blocks", lambda *arguments: calls.append(1) or decode(*arguments))
    monkeypatch.setattr(spool, "_FIRST_BUDGET", 1000)
    return calls


@pytest.mark.parametrize("location", ["{}", pytest.param("cat {} |", marks=pytest.mark.slow)])
@pytest.mark.parametrize("recordings", [1, 6])
def test_a_recording_is_not_decoded_again_for_each_segment(tmp_path, decodings, location, recordings):
    for number in range(recordings):
        (tmp_path / f"{number}.mp3").write_bytes(encode("MP3", 1 + number / 10))
    wholes = list(read_all(tmp_path).values())
    lines = (f"r{n} {location.format(tmp_path / f'{n}.mp3')}\n" for n in range(recordings))
    (tmp_path / "wav.scp").write_text("".join(lines))
    spans = {f"u{at}-{n}": (n, at) for at in range(40) for n in range(recordings)}
    (tmp_path / "segments").write_text(
        "".join(f"{k} r{n} {at / 50} {(at + 5) / 50}\n" for k, (n, at) in spans.items())
    )
    decodings.clear()
    opened = corpus.read(tmp_path, allow_commands=True)
    with ThreadPoolExecutor(4) as pool:
        found = {utterance.key: utterance.values for utterance in pool.map(opened.__getitem__, spans)}
    assert_same(found, {key: wholes[n][320 * at : 320 * (at + 5)] for key, (n, at) in spans.items()})
    assert len(decodings) <= (1 if recordings == 1 else 4 * recordings)


def test_a_recording_that_changes_is_decoded_again(tmp_path):
    (tmp_path / "wav.scp").write_text("r a.mp3\n")
    (tmp_path / "segments").write_text("u r 0.5 -1\n")
    (tmp_path / "a.mp3").write_bytes(encode("MP3", 1))
    opened = corpus.read(tmp_path)
    assert len(opened["u"].values) == 8000
    (tmp_path / "a.mp3").write_bytes(encode("MP3", 2))
    assert len(opened["u"].values) == 24000


def mux(path, codec, move, rate=48000):
    """Six seconds that are loud from the fourth to the fifth. ``move`` gives a packet's new time, or None."""
    time = np.arange(6 * rate) / rate
    samples = np.sin(2 * np.pi * 440 * time) * np.where((time >= 4) & (time < 5), 0.5, 0.005)
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, rate=rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(samples[None].astype("float32"), "fltp", "mono")
        frame.sample_rate, frame.pts = rate, 0
        for packet in [*stream.encode(frame), *stream.encode(None)]:
            if (moved := move(packet.pts / rate)) is not None:
                packet.pts = packet.dts = round(moved * rate)
                container.mux(packet)


def onset(path):
    (utterance,) = corpus.read(path)
    return np.argmax(abs(utterance.values) > 0.25) / utterance.sample_rate


@pytest.mark.parametrize(
    ("name", "codec"), [("a.webm", "libopus"), ("a.opus", "libopus"), ("a.m4a", "aac"), ("a.ts", "aac")]
)
def test_audio_after_lost_packets_keeps_its_time(tmp_path, caplog, name, codec):
    mux(tmp_path / name, codec, lambda time: None if 2 <= time < 3 else time)
    assert onset(tmp_path / name) == pytest.approx(4, abs=0.03)
    assert f"{name} has no packets for 1.0" in caplog.text


def test_jitter_and_a_clock_that_is_set_again_are_not_gaps(tmp_path, caplog):
    mux(tmp_path / "a.webm", "libopus", lambda time: time + 0.04 * np.sin(3 * time) ** 2)
    assert onset(tmp_path / "a.webm") == pytest.approx(4, abs=0.01) and not caplog.text
    mux(tmp_path / "a.webm", "libopus", lambda time: time + 5000 * (time > 2))
    assert onset(tmp_path / "a.webm") == pytest.approx(4, abs=0.01)
    assert "jump ahead by 5,000 s" in caplog.text


def test_a_decoder_is_closed_when_its_samples_are_refused(tmp_path):
    write_audio(tmp_path / "a.wav")
    kept = []

    def refuse(blocks):
        kept.extend([blocks, next(blocks)])
        raise CorpusError("no")

    with open(tmp_path / "a.wav", "rb") as file, pytest.raises(CorpusError, match="no"):
        sound.Sound(file).decode(refuse)
    assert next(kept[0], None) is None


def test_tags_need_not_be_utf8(tmp_path):
    with av.open(path := tmp_path / "a.mka", "w") as container:
        container.metadata["title"] = "cafe"
        stream = container.add_stream("pcm_s16le", rate=8000, layout="mono")
        frame = av.AudioFrame.from_ndarray(np.full((1, 800), 2**13, np.int16), "s16", "mono")
        frame.sample_rate = 8000
        container.mux(stream.encode(frame))
    path.write_bytes(path.read_bytes().replace(b"cafe", "café".encode("latin-1")))
    np.testing.assert_array_equal(samples_of(path), np.full(800, 0.25))


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="counts threads as Linux lists them")
def test_decoding_leaves_no_thread_for_a_forked_worker_to_wait_on(tmp_path):
    (tmp_path / "a.mp3").write_bytes(encode("MP3"))
    gc.disable()
    try:
        before = set(os.listdir("/proc/self/task"))
        samples_of(tmp_path / "a.mp3")
        assert set(os.listdir("/proc/self/task")) <= before
    finally:
        gc.enable()
