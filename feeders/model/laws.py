"""How the power at a terminal follows the voltage across it."""

from __future__ import annotations

from dataclasses import dataclass

Shares = tuple[float, float, float]  # of constant power, current and impedance
POWER: Shares = (1.0, 0.0, 0.0)
CURRENT: Shares = (0.0, 1.0, 0.0)
IMPEDANCE: Shares = (0.0, 0.0, 1.0)


@dataclass(frozen=True)
class Law:
    """``P = P0 (a + b v + c v²)``, with v in per unit of the terminal's rated voltage; Q likewise.

    Attributes
    ----------
    active, reactive
        (a, b, c) in each of four zones of voltage: collapsed, low, normal and high.
    edges_pu
        The voltages between the zones.
    exponents
        In the normal zone, a is multiplied by v to this power, for P and for Q.
    dropout_pu
        If above zero, the load fades out around this voltage.
    exponent_weights
        For P and for Q: the element weight whose excess over 1 is added to the exponent. Weight 0 is always 1.
    """

    active: tuple[Shares, Shares, Shares, Shares]
    reactive: tuple[Shares, Shares, Shares, Shares]
    edges_pu: tuple[float, float, float] = (0.0, 0.0, 0.0)
    exponents: tuple[float, float] = (0.0, 0.0)
    dropout_pu: float = 0.0
    exponent_weights: tuple[int, int] = (0, 0)

    @classmethod
    def zip(cls, active: Shares, reactive: Shares) -> Law:
        """The same shares at every voltage."""
        return cls((active, active, active, active), (reactive, reactive, reactive, reactive))


CONSTANT_POWER = Law.zip(POWER, POWER)
