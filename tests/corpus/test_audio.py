"""Audio as ffmpeg and sox write it, against the samples that they decode: whole, piped, joined and cut short."""

import shutil
import subprocess

import numpy as np
import pytest
import soundfile

from tests.corpus.helpers import assert_same, read_all, samples_of
from torchheq import corpus
from torchheq.corpus import CorpusError
from torchheq.corpus.formats.decoding import decoders, sound

FFMPEG = {
    "wav": "wav",
    "six.wav": "wav -c:a pcm_s24le -ac 6",
    "adpcm.wav": "wav -c:a adpcm_ms",
    "mp3.wav": "wav -c:a libmp3lame",
    "gsm.wav": "wav -c:a libgsm_ms -ar 8000",
    "rf64": "wav -rf64 always",
    "w64": "w64",
    "aiff": "aiff",
    "au": "au",
    "caf": "caf",
    "flac": "flac",
    "oga": "oga -c:a flac",
    "ogg": "ogg -c:a libvorbis",
    "opus": "opus -ar 48000",
    "spx": "spx",
    "mp3": "mp3 -q:a 4",
    "stereo.mp3": "mp3 -ar 44100 -ac 2",
    "mp2": "mp2",
    "aac": "adts",
    "ac3": "ac3 -ar 44100",
    "eac3": "eac3 -ar 48000",
    "m4a": "ipod",
    "fast.m4a": "ipod -movflags faststart",
    "parts.m4a": "ipod -movflags empty_moov -frag_duration 500000",
    "eight.m4a": "ipod -c:a alac -ac 8",
    "bytes.mka": "matroska -c:a pcm_u8 -ac 2",
    "webm": "webm",
    "mka": "matroska -c:a flac",
    "wma": "asf",
    "flv": "flv -ar 22050",
    "ts": "mpegts",
    "wv": "wv",
    "tta": "tta",
    "avi": "avi",
    "voc": "voc",
    "m2ts": "mpegts -mpegts_m2ts_mode 1 -c:a ac3 -ar 48000",
    "nut": "nut -c:a flac",
    "thd": "truehd -strict -2 -ar 48000",
    "wmv": "asf -c:a pcm_s16le",
    "mmf": "mmf -ar 8000",
    "ast": "ast",
    "apm": "apm -t 2",
    "vag": "kvag -t 2",
    "adx": "adx",
}
SOX = {
    name: name
    for name in ("wav", "aiff", "au", "flac", "ogg", "sph", "8svx", "wv", "maud", "wve", "mat4", "mat5")
}
SOX |= {"gsm.wav": "wav -e gsm-full-rate", "law.sph": "sph -e u-law"}
PIPED = "wav rf64 w64 aiff au caf flac ogg opus mp3 aac parts.m4a webm mka wma flv"
PIPED_SOX = "wav aiff au flac ogg sph gsm.wav"

WHOLE = [*(f"ffmpeg.{name}" for name in FFMPEG), *(f"sox.{name}" for name in SOX)]
ALL = [*WHOLE, *(f"ffmpeg-pipe.{n}" for n in PIPED.split()), *(f"sox-pipe.{n}" for n in PIPED_SOX.split())]
# In these, frames carry on from those before them, even across a join.
CONTINUOUS = ("mp2", "aac", "ac3", "eac3", "ts", "pipe.mp3")
# A stream of plain samples with no length has nothing to show a cut by.
SEALED = [
    name for name in ALL if "pipe" not in name or not name.endswith(("wav", "64", "aiff", "au", "caf", "sph"))
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Every file of ``ALL``, and beside each the samples that its writer decodes."""
    if not (shutil.which("ffmpeg") and shutil.which("sox")):
        pytest.skip("needs ffmpeg and sox on the PATH (see CONTRIBUTING.md)")
    folder, time = tmp_path_factory.mktemp("audio"), np.arange(32123) / 16000
    noise = np.random.default_rng(0).normal(0, 0.05, len(time)) * (time % 1 < 0.4)
    soundfile.write(folder / "in.wav", 0.3 * np.sin(2 * np.pi * (200 + 100 * time) * time) + noise, 16000)
    outputs = [f"-f {options} ffmpeg.{name}" for name, options in FFMPEG.items()]
    piped = list(enumerate(PIPED.split(), 20))
    outputs += [f"-f {FFMPEG[name]} pipe:{number} {number}>ffmpeg-pipe.{name}" for number, name in piped]
    # ffmpeg cannot read some of what it pipes. Those codecs are lossless, so the input stands in.
    names = [name for name in ALL if name.startswith("ffmpeg")]
    inputs = ["in.wav" if name.endswith(("pipe.rf64", "pipe.w64", "pipe.aiff")) else name for name in names]
    decoded = [f"-map {number}:a -c:a pcm_f32le -f wav {name}.decoded" for number, name in enumerate(names)]
    script = [
        f"ffmpeg -v error -i in.wav {' '.join(outputs)}",
        f"ffmpeg -v error -i {' -i '.join(inputs)} {' '.join(decoded)}",
    ]
    script += [f"sox in.wav -t {options} sox.{name}" for name, options in SOX.items()]
    raw = "sox in.wav -t raw - | sox -t raw -r 16000 -b 16 -e signed -c 1 -"
    script += [f"{raw} -t {SOX[name]} - | cat > sox-pipe.{name}" for name in PIPED_SOX.split()]
    script += [f"sox {name} -e float -b 32 -t wav {name}.decoded" for name in ALL if name.startswith("sox")]
    result = subprocess.run(["bash", "-ec", "\n".join(script)], cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
def test_samples_are_those_that_the_writer_decodes(files, name, caplog):
    expected, rate = soundfile.read(files / f"{name}.decoded", always_2d=True)
    (utterance,) = corpus.read(files / name)
    assert utterance.sample_rate == rate and not caplog.text
    # Releases of FFmpeg differ on whether they drop an encoder's last, padded frame.
    assert abs(len(utterance.values) - len(expected)) <= (1024 if name.endswith("m4a") else 0)
    length = min(len(expected), len(utterance.values))
    tolerance = 5e-3 if name.endswith(("opus", "webm", "adpcm.wav")) else 1e-4
    np.testing.assert_allclose(utterance.values[:length], expected[:length].mean(1), rtol=0, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", SEALED)
def test_a_file_that_is_cut_short_is_refused(files, tmp_path, name):
    content = (files / name).read_bytes()
    (tmp_path / "wav.scp").write_text(f"r {name}\n")
    (tmp_path / "segments").write_text("u r 0 0.05\n")
    for part in 0.213, 0.537, 0.871:
        (tmp_path / name).write_bytes(content[: int(part * len(content))])
        for source in tmp_path / name, tmp_path:
            with pytest.raises(CorpusError, match="cut short"):
                read_all(source)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ALL if not name.endswith("wv")])
def test_joined_files_are_read_to_the_end(files, tmp_path, name):
    (tmp_path / name).write_bytes(2 * (files / name).read_bytes())
    one, two = samples_of(files / name), samples_of(tmp_path / name)
    assert len(two) == 2 * len(one)
    kept = len(one) - 2000 if name.endswith(CONTINUOUS) else None
    np.testing.assert_array_equal(two[:kept], np.tile(one, 2)[:kept])


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
def test_segments_are_slices_of_the_whole(files, tmp_path, name):
    (whole,) = corpus.read(files / name)
    spans = {"late": (1.5, 2.0), "early": (0.0, 0.4), "middle": (0.62, 1.1)}
    (tmp_path / "wav.scp").write_text(f"r {files / name}\n")
    (tmp_path / "segments").write_text("".join(f"{key} r {a} {b}\n" for key, (a, b) in spans.items()))
    rate = whole.sample_rate
    assert_same(
        read_all(tmp_path),
        {k: whole.values[round(a * rate) : round(b * rate)] for k, (a, b) in spans.items()},
    )


@pytest.mark.slow
def test_what_cannot_be_one_waveform_is_named(files, tmp_path):
    command = f"ffmpeg -v error -i {files}/in.wav -f lavfi -i color=d=3:s=16x16 -map 0 -map 0 two.mka -map 1 mute.mkv"
    subprocess.run(f"{command} -map 0 -map 1 -c:a flac video.mkv", shell=True, cwd=tmp_path, check=True)
    np.testing.assert_array_equal(samples_of(tmp_path / "video.mkv"), samples_of(files / "in.wav"))
    (tmp_path / "rates.mp3").write_bytes(
        b"".join((files / f"ffmpeg.{n}").read_bytes() for n in ("mp3", "stereo.mp3"))
    )
    ogg = (files / "ffmpeg.ogg").read_bytes()
    (tmp_path / "page.ogg").write_bytes(ogg[: ogg.rindex(b"OggS")])
    (tmp_path / "bit.ogg").write_bytes(ogg[:-99] + bytes([ogg[-99] ^ 1]) + ogg[-98:])
    reasons = {"two.mka": "2 audio tracks", "mute.mkv": "no audio", "rates.mp3": "16000 to 44100 Hz"}
    for name, reason in (reasons | {"page.ogg": "cut short", "bit.ogg": "checksum"}).items():
        with pytest.raises(CorpusError, match=reason):
            read_all(tmp_path / name)


@pytest.mark.slow
def test_a_folder_gives_every_container(files, tmp_path, caplog):
    names = {"a.wav": "wav", "b.M4A": "m4a", "c.webm": "webm", "a.m4a": "m4a", "d.dat": "wav", "e.txt": "wav"}
    for name, kind in names.items():
        shutil.copy(files / f"ffmpeg.{kind}", tmp_path / name)
    assert corpus.read(tmp_path).keys() == ["a", "b", "c"]
    assert "1 .dat, 1 .m4a" in caplog.text and ".txt" not in caplog.text
    shutil.copy(files / "ffmpeg.m4a", tmp_path / "nameless")
    np.testing.assert_array_equal(samples_of(tmp_path / "nameless"), samples_of(files / "ffmpeg.m4a"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    ["webm", "matroska -c:a pcm_s16le", "avi", "nut -c:a flac", "mpeg", "mpegts", "flv -ar 22050", "asf"],
)
def test_a_block_of_zeros_in_a_container_is_not_skipped(files, tmp_path, options):
    command = f"ffmpeg -v error -stream_loop 4 -i {files}/in.wav -f {options} in"
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    path = tmp_path / "in"
    assert len(samples_of(path)) > 160000
    content = path.read_bytes()
    half = len(content) // 8192 * 4096
    for zeros in 4096, len(content) - half:
        path.write_bytes(content[:half] + bytes(zeros) + content[half + zeros :])
        with pytest.raises(CorpusError, match=r"damaged|cut short"):
            samples_of(path)


@pytest.mark.slow
def test_pauses_and_padding_are_not_damage(files, tmp_path):
    pause = "-af asetpts=PTS+gte(T\\,1)*2/TB"
    command = f"ffmpeg -v fatal -i {files}/in.wav {pause} a.webm {pause} a.nut -ar 44100 -f vcd a.mpg"
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    for path in tmp_path.iterdir():
        (utterance,) = corpus.read(path)
        seconds = 2 if path.suffix == ".mpg" else 4
        assert len(utterance.values) / utterance.sample_rate == pytest.approx(seconds, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wav", "flac", "ogg", "mp3", "aac", "m4a", "webm", "wv"])
def test_audio_over_the_limit_is_refused_before_it_is_decoded(files, monkeypatch, kind):
    monkeypatch.setattr(sound, "MAX_VALUES", 30000)
    monkeypatch.setattr(decoders, "libsndfile_blocks", None)
    monkeypatch.setattr(decoders, "_drain", None)
    with pytest.raises(CorpusError, match="over the limit of 30,000 samples"):
        samples_of(files / f"ffmpeg.{kind}")


@pytest.mark.slow
def test_fragments_are_held_to_their_index(files, tmp_path):
    command = f"ffmpeg -v error -i {files}/in.wav -movflags dash+global_sidx -frag_duration 500000 a.mp4"
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    path = tmp_path / "a.mp4"
    assert len(samples_of(path)) > 32000
    path.write_bytes(path.read_bytes().rpartition(b"moof")[0][:-4])
    with pytest.raises(CorpusError, match=r"cut short.*its index lists"):
        samples_of(path)
