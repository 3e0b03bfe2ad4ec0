"""The predicted percentage of dissatisfied people, by ISO 7730, for people who sit in still air."""

import numpy as np

from local_control.arrays import Array

METABOLISM_W_M2 = 1.2 * 58.15
AIR_SPEED_M_S = 0.1
WINTER_CLO, SUMMER_CLO = 1.0, 0.5


def dissatisfied_pct(air_c: Array, humidity_pct: Array, clo: float) -> Array:
    """The walls are taken to be as warm as the air."""
    made, insulation = METABOLISM_W_M2, 0.155 * clo
    area = 1.05 + 0.645 * insulation if insulation > 0.078 else 1 + 1.29 * insulation
    vapour_pa = 10 * humidity_pct * np.exp(16.6536 - 4030.183 / (air_c + 235))

    def through_clothes(surface_c: Array) -> Array:
        convection = np.maximum(2.38 * np.abs(surface_c - air_c) ** 0.25, 12.1 * AIR_SPEED_M_S**0.5)
        return np.asarray(
            area
            * (3.96e-8 * ((surface_c + 273) ** 4 - (air_c + 273) ** 4) + convection * (surface_c - air_c))
        )

    surface_c = air_c + 5
    for _ in range(30):
        surface_c = surface_c + 0.3 * (
            35.7 - 0.028 * made - insulation * through_clothes(surface_c) - surface_c
        )
    skin = 3.05e-3 * (5733 - 6.99 * made - vapour_pa) + 0.42 * (made - 58.15)
    breath = 1.7e-5 * made * (5867 - vapour_pa) + 0.0014 * made * (34 - air_c)
    vote = (0.303 * np.exp(-0.036 * made) + 0.028) * (made - skin - breath - through_clothes(surface_c))
    return np.asarray(100 - 95 * np.exp(-0.03353 * vote**4 - 0.2179 * vote**2))
