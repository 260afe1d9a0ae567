"""A circuit's elements while they are edited. None is changed in place: the unedited circuit shares them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np

from feeders.errors import FeederError
from feeders.model.rows import GROUND
from feeders.readers.opendss.editing import excerpt
from feeders.readers.opendss.editing.primitives import closed_admittance_s, with_admittance, with_open
from feeders.readers.opendss.elements import Element, Survey, closing, conductors_at, controlled_by

_CONTROLS = ("regcontrol", "capcontrol")
_SAME = 1e-6  # of a transformer's largest admittance


class Draft:
    """A copy of a survey that edits can change.

    Attributes
    ----------
    commands
        What would make the same edits after the circuit's script.
    is_rewired
        Whether an edit may have changed what is supplied, or how.
    """

    def __init__(self, found: Survey) -> None:
        self._unedited = found
        self._found = replace(
            found, elements=dict(found.elements), node_names=list(found.node_names), base_kv=dict(found.base_kv)
        )
        self.elements = self._found.elements
        self.is_rewired = False
        self.commands: list[str] = []
        self.new_buses: dict[str, str] = {}  # each with the bus that it is like
        self._rewound: dict[str, list[str]] = defaultdict(list)

    def finished(self) -> Survey:
        if self._rewound:
            self._work_out_transformers()
        return replace(self._found)

    def put(self, element: Element, *commands: str) -> None:
        old = self.elements.get(element.label)
        if element.kind not in _CONTROLS and (old is None or not _is_wired_alike(old, element)):
            self.is_rewired = True
        self.elements[element.label] = element
        self.commands += commands

    def set_keys(self, element: Element, **keys: float | bool) -> None:
        words = (f"{key}={value if isinstance(value, bool) else format(value, '.12g')}" for key, value in keys.items())
        self.put(replace(element, keys=element.keys | keys), f'edit "{element.label}" {" ".join(words)}')

    def close(self, element: Element) -> None:
        keys = element.keys | {"enabled": True}
        if element.kind == "capacitor":
            keys["states"] = [1.0] * len(element["states"])
        nodes = [self._nodes(bus, self.conductors_at(element, end)) for end, bus in enumerate(element.buses)]
        closed = replace(element, keys=keys, nodes=np.array(nodes))
        none_open = np.zeros_like(element.opened)
        self.put(with_admittance(closed, closed_admittance_s(element), none_open), *closing(element))
        if element.trials and element.opened.any():  # they were taken with it open
            self.rewind(self.elements[element.label])

    def reconnect(self, element: Element, end: int, bus: str, conductors: Sequence[int]) -> None:
        buses, named, nodes = list(element.buses), list(element.named_nodes), element.nodes.copy()
        buses[end], named[end], nodes[end] = bus, list(conductors), self._nodes(bus, conductors)
        key, place = f"bus{end + 1}", excerpt.terminal(bus, conductors)
        moved = replace(element, buses=buses, named_nodes=named, nodes=nodes, keys=element.keys | {key: place[1:-1]})
        self.put(moved, f'edit "{element.label}" {key}={place}')

    def rewind(self, transformer: Element, *properties: str) -> None:
        """Give a transformer other properties. Its admittances are worked out at the end, with all the others'."""
        commands = [f'edit "{transformer.label}" {words}' for words in properties]
        self._rewound[transformer.label] += commands
        self.put(transformer, *commands)

    def add(self, commands: Sequence[str], beside: Sequence[str] = ()) -> Survey:
        """New elements, which may refer to those that the commands `beside` them stand in for."""
        found = excerpt.surveyed([*beside, *commands], self._found.frequency_hz)
        for label in (command.split()[1].strip('"') for command in commands):
            one = found.elements[label]
            nodes = [GROUND if node == GROUND else self._node(found.node_names[node]) for node in one.nodes.flat]
            self.put(replace(one, nodes=np.reshape(nodes, one.nodes.shape).astype(int)))
        self.commands += commands
        return found

    def add_bus(self, name: str, like: str) -> None:
        self._found.base_kv[name], self.new_buses[name] = self._found.base_kv[like], like

    def controls_of(self, element: Element) -> list[Element]:
        """The RegControls and CapControls that act on an element."""
        controls = self._enabled(*_CONTROLS) if self._found.controls_act else []
        return [one for one in controls if (own := controlled_by(one, self._found)) and own.label == element.label]

    def take_over(self, element: Element, kind: str) -> str:
        """Switch off an element's controls, and return a label for the one that takes their place."""
        self.let_controls_act()
        for control in self.controls_of(element):
            self.set_keys(control, enabled=False)
        return next(label for n in count(1) if (label := f"{kind}.edit{n}_{element.name}") not in self.elements)

    def let_controls_act(self) -> None:
        """Where the script has all controls off, a new one acts, and its own stay off."""
        if not self._found.controls_act:
            for control in self._enabled(*_CONTROLS, "invcontrol"):
                self.set_keys(control, enabled=False)
            self._found = replace(self._found, controls_act=True)

    def conductors_at(self, element: Element, end: int) -> list[int]:
        return conductors_at(self._found, element, end)

    def _enabled(self, *kinds: str) -> list[Element]:
        return [one for one in self.elements.values() if one.kind in kinds and one.enabled]

    def _nodes(self, bus: str, conductors: Sequence[int]) -> list[int]:
        return [self._node(f"{bus}.{number}") if number else GROUND for number in conductors]

    def _node(self, name: str) -> int:
        if name not in self._numbers:
            self._numbers[name] = len(self._found.node_names)
            self._found.node_names.append(name)
        return self._numbers[name]

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: node for node, name in enumerate(self._found.node_names)}

    def _work_out_transformers(self) -> None:
        """Each is made twice from its properties: once unedited, which must give the admittance that it had."""
        commands = []
        for number, (label, edits) in enumerate(self._rewound.items()):
            unedited, now = self._unedited.elements[label], self.elements[label]
            commands += [excerpt.transformer_definition(unedited, name) for name in (label, _twin(unedited, number))]
            commands += edits
            for control in self.controls_of(now)[:1]:  # for which the survey tries other taps
                windings = control["winding"] - 1, control["tapwinding"] - 1
                commands.append(excerpt.regulator_definition(control.label, now.name, windings, 1.0, (0.9, 1.1)))
        found = excerpt.surveyed(commands, self._found.frequency_hz).elements
        for number, label in enumerate(self._rewound):
            unedited, now, made = self._unedited.elements[label], self.elements[label], found[label]
            had_s = closed_admittance_s(unedited)
            if np.abs(found[_twin(unedited, number)].admittance_s - had_s).max() > _SAME * np.abs(had_s).max():
                raise FeederError(f"{label} cannot be made again from its properties; change it in the script")
            trials = [(tap, with_open(admittance_s, now.opened)) for tap, admittance_s in made.trials]
            now = replace(now, keys=now.keys | {key: made[key] for key in ("kva", "tap")}, trials=trials)
            self.elements[label] = with_admittance(now, made.admittance_s)


def _twin(transformer: Element, number: int) -> str:
    return f"{transformer.kind}.unedited_{number}"


def _is_wired_alike(one: Element, other: Element) -> bool:
    same_state = one.enabled == other.enabled and np.array_equal(one.opened, other.opened)
    return same_state and np.array_equal(one.nodes, other.nodes)
