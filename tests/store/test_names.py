import dataclasses

import pytest

from cdfci_hpc.solver.driver.schedule import Action, Phase
from cdfci_hpc.store import names

FIELDS = [
    *(value for value in vars(names).values() if isinstance(value, names.Fields)),
    *names.ACTIONS.values(),
]


@pytest.mark.parametrize("fields", FIELDS, ids=lambda fields: fields.kind.__name__)
def test_every_field_has_a_stored_name(fields):
    own = [field.name for field in dataclasses.fields(fields.kind)]
    assert sorted(fields.attributes.values()) == sorted(own)


def test_every_action_and_phase_has_a_stored_name():
    assert {fields.kind for fields in names.ACTIONS.values()} == set(Action.__args__)
    assert set(names.PHASES.values()) == set(Phase)
