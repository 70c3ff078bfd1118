"""A number for each frame, given beside an input: classes from an alignment, and weights of voice activity."""

import hashlib
import io
import os
import re
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from torchheq.core.phones import (
    MANNERS,
    Segment,
    arpabet_manner,
    frame_span,
    is_far_longer,
    is_pause,
    leaves_out_much,
    look_up_phone,
)
from torchheq.corpus.formats.core.alignments import Alignments, phones_of
from torchheq.corpus.formats.core.lists import as_table, decode_lines, read_lines, unquote
from torchheq.corpus.formats.core.side_tables import look_up, split_specifier
from torchheq.corpus.formats.core.streams import file_state, is_stream, open_table
from torchheq.corpus.formats.core.utterance import (
    CorpusError,
    Entry,
    FilePath,
    Utterance,
    quote,
    speech_mask,
    warn,
)
from torchheq.corpus.formats.core.vectors import BINARY_START, Script, load_vector, read_archive

_VECTOR_LINE = re.compile(r"\S+\s+(?:\[|[-+.\deE\s]+$)")
_MAX_WARNINGS = 10


class Labels:
    """The class of each frame of a corpus. Numbers for each frame are classes as they stand, without ``phones``.

    Args:
        path: Alignments, in any form that :class:`Alignments` reads.
        as_manners: Read names as ARPAbet phones, and give their manners. Otherwise each name is a class.
        frame_shift_ms: Time between frames, if the utterances' own is not to be used.
        phones: Kaldi's ``phones.txt``, which names the numbers of the alignments.
        phone_classes: A table from phones to classes, which takes the place of what ``as_manners`` says.
        tier: The name of the TextGrids' tier, if it is not a usual one for phones.
        allow_commands: Run the shell commands that a script holds.
    """

    def __init__(
        self,
        path: FilePath,
        *,
        as_manners: bool,
        frame_shift_ms: float | None,
        phones: FilePath | None = None,
        phone_classes: FilePath | None = None,
        tier: str | None = None,
        allow_commands: bool = False,
    ) -> None:
        self._alignments = Alignments(path, phones=phones, tier=tier, allow_commands=allow_commands)
        self.path, self.files = self._alignments.path, set(self._alignments.files)
        self._frame_shift_ms = frame_shift_ms
        self._table_path = None if phone_classes is None else os.fspath(phone_classes)
        self._table = None if phone_classes is None else _read_phone_classes(phone_classes)
        self.files |= {self._table_path} if self._table_path else set()
        self._is_by_name = self._table is None and not as_manners
        self._classes: dict[str, int] = {}
        self._num_warnings = 0
        # Every process must number the names alike. Apart from that, a TextGrid is read only if it is needed.
        if self._is_by_name or not self._alignments.are_textgrids:
            for key in sorted(self._alignments):
                if not isinstance(alignment := self._alignments[key], np.ndarray):
                    self._classify(phones_of(alignment), f"{self.path}, {quote(key)}")
                elif self._table is not None:
                    raise CorpusError(
                        f"{self.path} holds numbers, but --phone-classes is for names. Pass the phones.txt that "
                        "names them with --phones."
                    )

    def _classify(self, names: Iterable[str], where: str) -> None:
        for name in dict.fromkeys(names):
            if name not in self._classes:
                self._classes[name] = self._class_of(name, where)

    def _class_of(self, name: str, where: str) -> int:
        if self._is_by_name:
            return len(self._classes)
        if self._table is None:
            label = arpabet_manner(name)
            problem = "is not an ARPAbet phone. For other phones, pass a table of their classes with --phone-classes"
        else:  # ARPAbet does not fill the gaps of a table, since its Y or Q is another sound in other languages.
            label = look_up_phone(self._table, name)
            label = 0 if label is None and is_pause(name) else label
            problem = f"is not in {self._table_path}. Add a line with its class"
        if label is None:
            hint = ". If the numbers are Kaldi's, pass its phones.txt with --phones" * name.isdecimal()
            raise CorpusError(f"{where}: {quote(name)} {problem}{hint}.")
        return label

    def of(self, entry: Entry, utterance: Utterance) -> np.ndarray:
        """The labels of an utterance, shape ``(time,)``. A ``CorpusError`` means that it cannot be used."""
        try:
            alignment = self._alignments.find(entry.key)
        except CorpusError as error:
            raise CorpusError(f"{entry}: {error}") from None
        speech = speech_mask(utterance, is_padded=False)
        if not isinstance(alignment, np.ndarray):
            try:
                self._classify(phones_of(alignment), f"{self.path}, {quote(entry.key)}")
            except (
                CorpusError
            ) as error:  # Leaving out the utterances that have some phone would bias the fit.
                raise ValueError(str(error)) from None
            if alignment and not isinstance(alignment[0], str):
                shift = self._frame_shift_ms or utterance.frame_shift_ms or 10
                return self._place(alignment, entry, speech, shift)[speech]
            alignment = np.array([self._classes[name] for name in alignment], np.int32)
        return _for_speech(entry, speech, alignment, f"labels in {self.path}")

    def _place(self, segments: list[Segment], entry: Entry, speech: np.ndarray, shift: float) -> np.ndarray:
        """Label the frames that segments cover, after checking that they fit the utterance."""
        spans = [(*frame_span(segment, shift), segment[2]) for segment in segments]
        _, covered, last_phone = max(spans, key=lambda span: span[1])
        frames, spoken = (
            len(speech),
            len(np.trim_zeros(speech, "b")),
        )  # A cut's last padding need not be aligned.
        mismatch = (
            f"{entry}: it has {frames} frames, but its alignment in {self.path} covers {covered}. "
            "Check --frame-shift-ms, and that the times count from the start of the utterance."
        )
        # A CTM that ends in speech may only have left out the last pause. Other alignments state their whole length.
        is_complete = self._alignments.are_textgrids or is_pause(last_phone)
        if is_far_longer(covered, frames) or (is_complete and is_far_longer(spoken, covered)):
            raise CorpusError(mismatch)
        if leaves_out_much(covered, spoken):
            self._num_warnings += 1
            if self._num_warnings <= _MAX_WARNINGS:
                warn(f"{mismatch} The rest is taken for silence.")
            elif self._num_warnings == _MAX_WARNINGS + 1:
                warn(
                    f"More alignments in {self.path} end as early. Only the first {_MAX_WARNINGS} are named."
                )
        # Between the segments lies silence, which is class 0, or else a class of its own.
        result = np.full(frames, len(self._classes) if self._is_by_name else 0, np.int32)
        for start, stop, phone in spans:
            result[start:stop] = self._classes[phone]
        return result


def _read_phone_classes(path: FilePath) -> dict[str, int]:
    """Read lines of a phone and its class. Silence is class 0, and manners keep their usual numbers."""
    classes: dict[str, str] = {}
    for where, line in read_lines(path):
        cells = [unquote(cell) for cell in re.split(r"[\s,;]+", line) if cell]
        if not cells or line.startswith("# ") or (not classes and cells[0].lower() in ("phone", "phoneme")):
            continue  # This is an empty row of a spreadsheet, a comment or a header.
        if len(cells) != 2:
            raise CorpusError(f"{where}: expected a phone and its class, but found {quote(line)}")
        phone, name = cells[0], cells[1].lower()
        if classes.setdefault(phone, name) != name:
            raise CorpusError(f"{where}: {quote(phone)} already has the class {quote(classes[phone])}")
    if not classes:
        raise CorpusError(f"{os.fspath(path)} holds no phones")
    names, order = set(classes.values()), MANNERS
    if not names <= set(MANNERS):  # A misspelt manner would become a class too, so the user sees them all.
        order = ("silence", *sorted(names - {"silence"}))
        warn(f"{os.fspath(path)} has {len(order)} classes of its own: {', '.join(map(quote, order))}.")
    return {phone: order.index(name) for phone, name in classes.items()}


class VoiceActivity:
    """Kaldi's ``vad.scp``, or an archive of such vectors: a weight for each frame, 1 for speech and 0 for the rest.

    The vectors of a script are read when they are asked for, from any thread.
    """

    def __init__(self, name: FilePath, *, allow_commands: bool = False) -> None:
        _, self.path = split_specifier(name)
        self.files = {self.path}
        self._loaders: dict[str, Callable[[], np.ndarray]]
        with open_table(self.path) as (head, file):
            # A pipe leaves no file by which a job that resumes could tell that it is the same.
            self._piped = ""
            if is_stream(self.path):
                file = io.BytesIO(content := file.read())
                self._piped = hashlib.sha256(content).hexdigest()
            if BINARY_START.match(head):
                self._loaders = {key: vector.copy for key, vector in read_archive(file, self.path).items()}
            elif (lines := list(decode_lines(file, self.path))) and _VECTOR_LINE.match(lines[0][1]):
                self._loaders = {
                    key: load_vector(partial(io.BytesIO, rest.encode()), where).copy
                    for key, (where, rest) in as_table(lines).items()
                }
            else:
                script = Script(self.path, lines, allow_commands=allow_commands)
                self._loaders, self.files = script.loaders, self.files | script.files
        if not self._loaders:
            raise CorpusError(f"{self.path} holds no vectors of voice activity")

    def stamp(self) -> list[object]:
        """What changes if the weights do."""
        return [(path == self.path and self._piped) or file_state(path) for path in sorted(self.files)]

    def of(self, entry: Entry, utterance: Utterance) -> np.ndarray:
        """The weights of an utterance's frames, shape ``(time,)``."""
        if (load := look_up(self._loaders, entry.key)) is None:
            raise CorpusError(f"{entry}: its key is missing from {self.path}")
        try:
            weights = load().astype(np.float32)
        except CorpusError as error:
            raise CorpusError(f"{entry}: {error}") from None
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise CorpusError(f"{entry}: its weights in {self.path} must be finite and at least 0")
        return _for_speech(entry, speech_mask(utterance, is_padded=False), weights, f"weights in {self.path}")


def _for_speech(entry: Entry, speech: np.ndarray, vector: np.ndarray, what: str) -> np.ndarray:
    """A vector may cover a cut's padding, or only its speech."""
    if len(vector) not in (len(speech), speech.sum()):
        raise CorpusError(f"{entry}: it has {len(speech)} frames, but {len(vector)} {what}")
    return vector[speech] if len(vector) == len(speech) else vector
