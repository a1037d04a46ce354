"""Devices that move in steps to keep a voltage in a band. They act only if controls are on."""

from typing import NamedTuple


class TapChanger(NamedTuple):
    """It changes the ratio at its branch's from end. Elements are given by position."""

    branch: int
    watched_bus: int
    vm_low: float
    vm_high: float
    least: float
    most: float
    step: float  # between ratios, counted from the least; 0 if it is continuous


class SwitchedShunt(NamedTuple):
    """Its susceptance in the file, `initial`, is part of its bus's `shunt_b`."""

    bus: int
    watched_bus: int
    vm_low: float
    vm_high: float
    least: float
    most: float
    initial: float
    settings: tuple[float, ...]  # the susceptances that it can take, rising; none if continuous
