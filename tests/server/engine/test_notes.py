from ultradian.server.engine.subject.notes import Notes
from ultradian.updates import Quality


def test_the_wrong_species_stays_in_view_when_another_fault_of_the_eeg_ends():
    notes = Notes(setup=None)
    for t, condition in enumerate(("wrong_species", "narrow_band", "ok")):
        notes.note_quality(Quality(t=t, signal="eeg", condition=condition, start=t))
    assert notes.conditions == {"species": "wrong_species"}
