"""Statements are like all else on the ledger: read as of an event, verified, copied, repaired."""

from pathlib import Path

import pytest

import trueup
from tests.commands import campaign
from trueup.store import Provenance, Store, statements
from trueup.store.backup import back_up
from trueup.store.events import Statement
from trueup.store.ledger import tables
from trueup.store.repair import put_right

CONTENT = b"%PDF-1.7\n\x00\xff a certificate"


def fill(store, folder):
    """Two standards with one file, and a calibration against the one that is then withdrawn."""
    (path := Path(folder, "c.pdf")).write_bytes(CONTENT)
    for name in ("bath", "bridge"):
        store.add_standard(name, "0.1 + 2%", reason="4711", certificate=path, valid_to="2030-01-01")
    calibration = trueup.fit(campaign(), standard=store.standard("bath"))
    store.import_calibrations([calibration])
    store.withdraw_standard("bath", "It leaked")
    return calibration


def test_any_kind_is_made_withdrawn_and_read_as_of_an_event(store):
    new = [Statement("note", subject, 5, None, {"text": "cleaned"}) for subject in "ab"]
    with store.storage.change() as change:
        statements.make(change, new, Provenance("ann", "a visit"))
    with store.storage.change() as change:
        (b,) = statements.read(change.db, "note", "b")
        statements.withdraw(change, [b.statement], Provenance("bob", "the wrong day"))
    with store.storage.reading() as db:
        before, made, after = (statements.read(db, "note", as_of=seq) for seq in (0, 1, 2))
    assert before == []
    assert [(e.statement.id, e.made.who, e.withdrawn) for e in made] == [
        ("1.0", "ann", None),
        ("1.1", "ann", None),
    ]
    assert [each.withdrawn and each.withdrawn.why for each in after] == [None, "the wrong day"]
    assert [len(each["statements"]) for each in store.log()] == [2, 1]


def test_a_backup_has_the_standards_their_file_and_the_doubt(store, tmp_path):
    calibration = fill(store, tmp_path)
    assert back_up(store.storage, tmp_path / "copy").files == 1
    with Store(tmp_path / "copy", create=False) as copy:
        assert copy.standards() == store.standards()
        assert copy.certificate("bridge") == CONTENT
        assert "It leaked" in copy.standing(calibration.id).doubt.cause
        assert copy.verify().ok


@pytest.mark.parametrize(
    "edit",
    [tables.statements.update().values(withdrawn_in=None), tables.supports.delete()],
    ids=["statements", "supports"],
)
def test_an_edited_table_is_found_and_repaired(store, tmp_path, edit):
    calibration = fill(store, tmp_path)
    with store.storage.ledger.writing() as db:
        db.execute(edit)
    assert [each.subject for each in store.verify().faults] == [f"table {edit.table.name}"]
    assert put_right(store.path, None, [], Provenance()).tables == {edit.table.name: 1}
    assert store.standing(calibration.id).doubt


@pytest.mark.parametrize("backend", ["sqlite"])
def test_an_altered_certificate_is_found_and_restored(store, tmp_path):
    fill(store, tmp_path)
    back_up(store.storage, tmp_path / "copy")
    (kept,) = (store.path / "attachments").glob("*.pdf")
    kept.write_bytes(CONTENT.upper())
    assert [each.kind for each in store.verify().faults] == ["file_changed"]
    with pytest.raises(trueup.StoreError, match="not the file"):
        store.certificate("bath")
    put_right(store.path, tmp_path / "copy", [], Provenance())
    assert store.certificate("bath") == CONTENT


def test_an_incremental_check_follows_the_withdrawal_of_an_old_statement(
    store, tmp_path, monkeypatch
):
    monkeypatch.setattr("trueup.store.verification._FEWEST", 1)
    fill(store, tmp_path)
    assert store.verify().ok
    store.withdraw_standard("bridge", "Dropped")
    for _ in range(5):
        found = store.verify(incremental=True)
        assert (found.faults, found.complete) == ([], False)
