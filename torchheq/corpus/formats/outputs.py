"""What each kind of output consists of: how an utterance is encoded, and which files end a job."""

import os
import re
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from torchheq.corpus.formats import arrays, htk, kaldi, manifests
from torchheq.corpus.formats.inputs import Corpus
from torchheq.corpus.formats.kaldi_tables import KEPT_TABLES, parse_specifier
from torchheq.corpus.formats.lists import find_file, read_table, split_key, unquote
from torchheq.corpus.formats.streams import is_stream
from torchheq.corpus.formats.utterance import CorpusError, Entry, Utterance

FORMATS = ("npy", "htk", "kaldi")

Pieces = list[bytes | memoryview]


class Record(NamedTuple):
    """An utterance that has been written, and where its bytes are."""

    key: str
    position: int  # in the input
    stamp: str  # of the input that it was made from
    frames: int
    features: int
    frame_shift: float | None
    file: str = ""  # from the folder that holds the journal
    offset: int = 0
    size: int = 0
    modified: int = 0  # the file's time, if it will not be written again


Written = Sequence[tuple[Entry, Record]]
Blocks = Iterable[tuple[str, Iterator[bytes]]]


@dataclass
class Output:
    """Utterances go to a ``stream``, to one file each in a ``folder``, or to one ``archive``."""

    name: str
    encode: Callable[[Utterance], Pieces]
    state: Path | None = None  # the journal's folder
    stream: str | None = None
    folder: Path | None = None
    suffix: str = ""
    archive: Path | None = None
    is_zip: bool = False
    is_text: bool = False
    lists: dict[Path, Callable[[IO[bytes], Written], object]] = field(default_factory=dict)

    @property
    def products(self) -> list[Path]:
        """The files that appear when the job ends, in that order."""
        return [*([self.archive] if self.archive else []), *self.lists]

    def name_of(self, key: str) -> str:
        """What a key is called in the output. A key that would leave the folder is refused."""
        try:
            name = (os.fsencode if self.folder else str.encode if self.is_zip else _encode)(key)
        except UnicodeEncodeError as error:
            raise CorpusError(f"its key cannot be written in {error.encoding}") from None
        if not self.folder and not self.is_zip:
            return kaldi_key(key)
        parts = key.split("/")
        if "\\" in key or re.search("^[A-Za-z]:|[\0-\x1f]", key) or any(part[:1] in "." for part in parts):
            raise CorpusError("its key is not a plain path below the output, so it cannot name a file")
        if any(len(part) > 250 for part in name.split(b"/")):
            raise CorpusError("its key is too long to name a file")
        if any(part.endswith(self.suffix) for part in parts[:-1]):
            raise CorpusError(f"its key names a folder that ends in {self.suffix}, as only files may")
        if self.folder and len(parts) > 1:
            parent = os.path.realpath(self.folder.joinpath(*parts[:-1]))
            if not Path(parent).is_relative_to(self.folder):
                raise CorpusError(f"its key leads out of the output folder, through a link to {parent}")
        return key + self.suffix

    def join(self, file: IO[bytes], utterances: Blocks) -> Iterator[int]:
        """Copy encoded utterances into the archive, and yield the offset of each."""
        if not self.is_zip:
            for _, blocks in utterances:
                yield file.tell()
                file.writelines(blocks)
            return
        with zipfile.ZipFile(file, "w") as archive:
            for key, blocks in utterances:
                with archive.open(zipfile.ZipInfo(self.name_of(key)), "w", force_zip64=True) as member:
                    yield file.tell()
                    member.writelines(blocks)


def kaldi_key(key: str) -> str:
    """Kaldi's keys end at a space, so those in a file's name become underscores."""
    return re.sub(r"[\s\0-\x1f]", "_", key) or "_"


def plan_output(
    name: str, corpus: Corpus, format: str | None, encoding: Collection[str], shard: tuple[int, int] | None
) -> Output:
    """Work out what ``name`` asks for. Nothing is written yet."""
    if format not in (None, *FORMATS):
        raise CorpusError(f"the format must be one of {', '.join(FORMATS)}, but it is {format!r}")
    specifier = parse_specifier(name)
    lower = name.lower()
    if lower.endswith(".ark") and not specifier:
        specifier = ["ark"], name
    if format and (specifier or lower.endswith(".npz") or manifests.is_manifest(name)):
        raise CorpusError(f"--format is for folders, but {name} names its own format")
    if specifier:
        return _plan_specifier(name, *specifier, set(encoding))
    if name == "-" or lower.endswith((".npy", ".scp", ".json", ".json.gz", ".ark.gz", ".htk")) or not name:
        raise CorpusError(
            f"cannot write to {name!r}. An output is a folder, ark:FILE, ark,scp:FILE,FILE, ark:-, "
            "a .npz file or a lhotse manifest that ends in .jsonl or .jsonl.gz."
        )
    path = Path(os.path.realpath(name))
    if format == "kaldi":
        return _plan_data_directory(name, path, corpus, _kaldi_encoder(encoding))
    label = f"-{shard[0]}-of-{shard[1]}" if shard else ""
    state = path / ".torchheq" / f"job{label}"
    if format == "htk":
        _check_encoding(encoding, htk.ENCODINGS, "HTK files")
        output = Output(name, partial(htk.encode_htk, encoding=encoding), state, folder=path, suffix=".htk")
        output.lists[path / f"files{label}.scp"] = partial(_write_htk_list, path)
        return output
    _check_encoding(encoding, ("float64",), "NumPy files")
    output = Output(name, lambda utterance: arrays.encode_npy(utterance.values), state, suffix=".npy")
    if lower.endswith(".npz"):
        output.archive, output.is_zip, output.state = path, True, _state_beside(path)
    elif manifests.is_manifest(name):
        output.folder = path.with_name(features_folder(path.name))
        output.state = output.folder / ".torchheq" / "job"
        output.lists[path] = partial(_write_manifest, output.folder, corpus, lower.endswith(".gz"))
    else:
        output.folder = path
    return output


def features_folder(name: str) -> str:
    """The folder that gets the ``.npy`` files: the output itself, or one beside a lhotse manifest."""
    return re.sub(r"(?i)\.jsonl(\.gz)?$", "_features", name)


def _state_beside(path: Path) -> Path:
    return path.parent / ".torchheq" / f"{path.name}.job"


def _check_encoding(encoding: Collection[str], allowed: Collection[str], what: str) -> None:
    if wrong := set(encoding) - set(allowed):
        raise CorpusError(f"{what} have no encoding {min(wrong)!r}; they have {', '.join(allowed)}")


def _kaldi_encoder(encoding: Collection[str]) -> Callable[[Utterance], Pieces]:
    _check_encoding(encoding, kaldi.ENCODINGS, "Kaldi archives")
    if len(set(encoding)) > 1 and set(encoding) != {"text", "float64"}:
        raise CorpusError(f"a Kaldi archive cannot be both {' and '.join(sorted(encoding))}")
    return lambda utterance: [
        _encode(kaldi_key(utterance.key) + " "),
        *kaldi.encode_matrix(utterance.values, encoding),
    ]


def _plan_specifier(name: str, flags: list[str], files: str, encoding: set[str]) -> Output:
    encode = _kaldi_encoder(encoding | ({"text"} if "t" in flags else set()))
    if "scp" not in flags:
        archive, script = files, None
    elif "ark" in flags[: flags.index("scp")] and "," in files:
        archive, script = (part.strip() for part in files.split(",", 1))
    else:
        raise CorpusError(f"{name}: a script needs an archive to point to. Write ark,scp:OUT.ark,OUT.scp.")
    if archive.endswith("|"):
        raise CorpusError(f"{name}: an output command starts with '|', as in 'ark:| gzip > out.ark.gz'")
    if script is not None and (not archive or not script or is_stream(archive) or is_stream(script)):
        raise CorpusError(f"{name}: with ark,scp: the archive and the script must both be files")
    if is_stream(archive):
        return Output(name, encode, stream=archive)
    path = Path(os.path.realpath(archive))
    output = Output(name, encode, _state_beside(path), archive=path, is_text="t" in flags)
    if script:
        if (script_path := Path(os.path.realpath(script))) == path:
            raise CorpusError(f"{name}: the archive and the script need different names")
        output.lists[script_path] = partial(_write_script, path)
    return output


def _encode(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _write_table(file: IO[bytes], rows: Iterable[tuple[str, object]]) -> None:
    file.writelines(_encode(f"{kaldi_key(key)} {value}\n") for key, value in rows)


def _write_script(archive: Path, file: IO[bytes], written: Written) -> None:
    starts = ((record.key, record.offset + len(_encode(kaldi_key(record.key))) + 1) for _, record in written)
    _write_table(file, ((key, f"{archive}:{start}") for key, start in starts))


def _write_htk_list(folder: Path, file: IO[bytes], written: Written) -> None:
    for _, record in written:
        path = f"{folder / record.key}.htk"
        file.write(_encode(f'"{path}"\n' if " " in path else f"{path}\n"))


def _write_manifest(folder: Path, corpus: Corpus, compress: bool, file: IO[bytes], written: Written) -> None:
    def describe(entry: Entry, record: Record) -> manifests.Item:
        stored = {
            "num_frames": record.frames,
            "num_features": record.features,
            "frame_shift": record.frame_shift or 0.01,
            "sampling_rate": 16000,  # lhotse needs one to count frames, and features do not record theirs
            "storage_type": "numpy_files",
            "storage_path": str(folder),
            "storage_key": record.key + ".npy",
        }
        return manifests.describe(entry, stored, corpus._text_of(entry))

    manifests.write_manifest(file, (describe(*pair) for pair in written), compress=compress)


def _plan_data_directory(
    name: str, path: Path, corpus: Corpus, encode: Callable[[Utterance], Pieces]
) -> Output:
    def in_order(write: Callable[[IO[bytes], Written], object], file: IO[bytes], written: Written) -> None:
        write(file, sorted(written, key=lambda pair: _encode(kaldi_key(pair[0].key))))

    def utt2spk(file: IO[bytes], written: Written) -> None:
        _write_table(file, ((entry.key, _speaker(entry)) for entry, _ in written))

    def spk2utt(file: IO[bytes], written: Written) -> None:
        keys: dict[str, list[str]] = {}
        for entry, _ in written:
            keys.setdefault(_speaker(entry), []).append(kaldi_key(entry.key))
        _write_table(file, ((speaker, " ".join(keys[speaker])) for speaker in sorted(keys)))

    def utt2num_frames(file: IO[bytes], written: Written) -> None:
        _write_table(file, ((record.key, record.frames) for _, record in written))

    archive = path / "feats.ark"
    writers: dict[str, Callable[[IO[bytes], Written], object]] = {
        "utt2spk": utt2spk,
        "spk2utt": spk2utt,
        "utt2num_frames": utt2num_frames,
    }
    tables = {
        table: {key: rest for key, (_, rest) in read_table(corpus._tables[table]).items()}
        for table in KEPT_TABLES
        if table in corpus._tables
    }
    for key, location in tables.get("wav.scp", {}).items():
        # A path that was found from the old directory would not be found from the new one.
        found = find_file(unquote(location), os.path.dirname(corpus._tables["wav.scp"]))
        if not os.path.exists(location) and os.path.exists(found):
            tables["wav.scp"][key] = os.path.abspath(found)
    writers |= {table: partial(_copy_table, tables, table) for table in tables}
    if corpus._frame_shift:
        writers["frame_shift"] = lambda file, _: file.write(f"{corpus._frame_shift}\n".encode())
    writers["feats.scp"] = partial(_write_script, archive)
    lists = {path / table: partial(in_order, write) for table, write in writers.items()}
    return Output(name, encode, _state_beside(archive), archive=archive, lists={**lists})


def _speaker(entry: Entry) -> str:
    return kaldi_key(entry.speaker or entry.key)


def _copy_table(tables: dict[str, dict[str, str]], name: str, file: IO[bytes], written: Written) -> None:
    """Copy the lines of a data directory's table that concern the utterances written."""
    keys = {_speaker(entry) if name == "spk2gender" else entry.key for entry, _ in written}
    if name in ("wav.scp", "reco2file_and_channel") and "segments" in tables:
        keys = {split_key(rest)[0] for key, rest in tables["segments"].items() if key in keys}
    _write_table(file, ((key, tables[name][key]) for key in sorted(keys & tables[name].keys())))
