"""Judges heights: elevation in place of height above ground, and other units than metres."""

import math

import numpy as np

from rsdeploy_runtime.core.values.judge import Judge, Verdict, how_to_state

_IN_A_METRE = {"centimetres": 100, "millimetres": 1000, "feet": 3.2808}
_TALLEST = 120


class HeightsJudge(Judge):
    """Refuse only what no stand explains, as stands differ in height many times over."""

    def verdict(self) -> Verdict:
        if self.knows_scale or self.knows_offset:
            return Verdict()
        (low, *_, high), (least, *_, most) = self.has, self.needs
        gaps = np.maximum(low - most, least - high)
        if (is_apart := gaps > np.maximum(_TALLEST / 2, 2 * (most - least))).any():
            group = int(is_apart.argmax())
            return Verdict(
                fault=f"has heights from {low[group]:.0f} to {high[group]:.0f}, where training had "
                f"{least[group]:.0f} to {most[group]:.0f}. One may be elevation and the other "
                f"height above ground. Convert it, or {how_to_state()}."
            )
        ratios = self.has[2:, 0] / self.needs[2:, 0]
        for unit, factor in _IN_A_METRE.items():
            # A few plots can stand in any ratio by chance.
            is_telling = factor > 10 or self.groups.shape[1] > 900
            slack = 0.8 if factor > 10 else 0.1
            for sign, side in ((1, self.has), (-1, self.needs)):
                is_fit = (np.abs(np.log(ratios) - sign * math.log(factor)) < slack)[-2:].all()
                if is_telling and is_fit and (factor < 10 or side[-1, 0] > _TALLEST):
                    return Verdict(
                        fault=f"has heights about {ratios[-1]:.3g} times the training data's, as "
                        f"if one were in {unit} and the other in metres. Please {how_to_state()}."
                    )
        return Verdict()
