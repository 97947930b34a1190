"""A program written against a release keeps working."""

from released import interface


def test_nothing_that_was_released_is_lost(well_run):
    lost = interface.pinned() - interface.facts(well_run.path)
    assert not {fact for fact in lost if not fact.startswith("needed ")}


def test_nothing_that_was_released_asks_for_more_than_it_did(well_run):
    pinned = interface.pinned()
    released = {fact.split()[1] for fact in pinned}
    new = (fact.split() for fact in interface.facts(well_run.path) - pinned)
    assert not [words for words in new if words[0] == "needed" and words[1] in released]
