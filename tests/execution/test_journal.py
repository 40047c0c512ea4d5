"""Journal integrity: an entry is read completely, or the reader reports the corruption."""

import os
from typing import Literal

import pytest
from pydantic import TypeAdapter

from rydctl import InputError, RydctlError
from rydctl.common.model import Document, Model
from rydctl.execution.journal import Journal
from rydctl.execution.locking import acquire_writer_lock


class Header(Document):
    format: Literal["rydctl-notes"] = "rydctl-notes"
    version: Literal[1] = 1


class NewerHeader(Model):
    format: str = "rydctl-notes"
    version: int = 2


class Note(Model):
    text: str


NOTES = [Note(text="Zürich"), Note(text="two\nlines")]


@pytest.fixture
def journal(tmp_path):
    notes_journal = Journal(tmp_path / "notes.jsonl", Header, TypeAdapter(Note), "resume notes")
    notes_journal.create_file(Header(), *NOTES)
    return notes_journal


def test_journal_truncated_at_any_byte_loses_only_partial_entry(journal, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    data = journal.path.read_bytes()
    header_end, *entry_end_offsets = (
        offset for offset, byte in enumerate(data) if byte == ord("\n")
    )
    for size in range(header_end, len(data) + 1):
        journal.path.write_bytes(data[:size])
        complete_notes = [
            note
            for note, end_offset in zip(NOTES, entry_end_offsets, strict=True)
            if end_offset <= size
        ]
        assert list(journal.iter_entries()) == complete_notes
        journal.truncate_partial_entry()
        journal.append(Note(text="new"))
        assert list(journal.iter_entries()) == [*complete_notes, Note(text="new")]
        assert journal.path.read_bytes().count(b"\n") == len(complete_notes) + 2


def test_journal_reports_corrupt_byte_before_last_entry(journal):
    data = journal.path.read_bytes()
    start = data.index(b"\n") + 1
    for offset in range(start, data.index(b"\n", start)):
        journal.path.write_bytes(data[:offset] + b"~" + data[offset + 1 :])
        for read_journal in (journal.truncate_partial_entry, lambda: list(journal.iter_entries())):
            with pytest.raises(InputError, match=r"Line 2 of .*notes\.jsonl.*corrupt"):
                read_journal()
        assert journal.path.stat().st_size == len(data)


def test_journal_accepts_bom_crlf_and_blank_lines(journal):
    journal.path.write_bytes(
        b"\xef\xbb\xbf" + journal.path.read_bytes().replace(b"\n", b"\r\n\r\n")
    )
    assert (journal.read_header(), list(journal.iter_entries())) == (Header(), NOTES)


def test_append_flushes_entry_before_fsync(journal, monkeypatch):
    sizes_at_fsync = []
    monkeypatch.setattr(
        os, "fsync", lambda descriptor: sizes_at_fsync.append(os.fstat(descriptor).st_size)
    )
    journal.append(NOTES[0])
    assert sizes_at_fsync == [journal.path.stat().st_size]


def test_create_file_replaces_journal_only_with_overwrite(journal):
    with pytest.raises(InputError, match=r"notes\.jsonl exists"):
        journal.create_file(Header())
    assert list(journal.iter_entries()) == NOTES
    journal.create_file(Header(), overwrite=True)
    assert list(journal.iter_entries()) == []


def test_journal_rejects_header_or_entry_from_newer_version(journal):
    journal.create_file(NewerHeader(), Header(), overwrite=True)
    for read_journal in (journal.read_header, lambda: list(journal.iter_entries())):
        with pytest.raises(InputError, match=r"notes\.jsonl.*newer rydctl"):
            read_journal()


def test_empty_or_missing_journal_raises_error_with_file_name(journal):
    journal.path.write_bytes(b"")
    with pytest.raises(InputError, match=r"notes\.jsonl is not a journal"):
        journal.read_header()
    journal.path.unlink()
    with pytest.raises(InputError, match=r"Cannot read .*notes\.jsonl"):
        journal.read_header()
    with pytest.raises(RydctlError, match=r"Cannot write .*notes\.jsonl.*`resume notes`"):
        journal.append(NOTES[0])


def test_writer_lock_rejects_second_writer_until_released(tmp_path):
    lock = tmp_path / "new/directory/.lock"
    for _ in range(2):
        with (
            acquire_writer_lock(lock, "the notes"),
            pytest.raises(InputError, match=r"Another process.*the notes"),
            acquire_writer_lock(lock, "the notes"),
        ):
            pytest.fail("The second writer acquired a lock that the first still holds.")
