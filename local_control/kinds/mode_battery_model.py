"""The part in a plan of a battery that is steered by its mode."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from local_control.arrays import Array, Indices, Mask
from local_control.kinds.battery_model import BatteryHorizonModel, Capability
from local_control.models.horizon import Envelope, PlanConditions
from local_control.models.linear_programme import LinearProgramme, Term
from local_control.models.modes import CHARGE, FOLLOW, HOLD, MODES, LoadFollower, Modes, Site
from local_control.models.switching_plan import NEVER_EUR, Store, changes_made, cheapest_modes
from local_control.vocabulary import SLOT_H

STATES = 41  # of charge, that the modes are worked out for
CHANGE_EUR = 0.01  # a change of mode must gain this much, since the forecast may be wrong
FITS_CHANCE = 0.75  # charging must fit beside a load this high
WHOLE_SHARE = 0.1  # of its power: a service that is this near to what a mode gives needs no other
ACTIVATION_CHANGES = 2  # there and back
KEEPS_SOME_FROM = 10  # changes a day; with fewer, the plan keeps none for an activation


@dataclass(frozen=True)
class ModeHorizonModel(LoadFollower):
    """One mode for each slot. Only a service has it change within a slot, which gives any mean between."""

    loose: BatteryHorizonModel  # the same battery, if it took any power
    can: Capability
    mode: int  # in force
    steerable: Mask
    changes: Array  # how many it may have made by each slot
    room_w: float  # the most that the fuses of its phases leave it
    site: Site | None = None
    chosen: Indices | None = None

    @property
    def relief_w(self) -> float:
        return self.loose.relief_w

    def add_to(self, programme: LinearProgramme, conditions: PlanConditions) -> list[Term]:
        return self.loose.add_to(programme, conditions)

    @property
    def modes(self) -> Indices | None:
        return self.chosen

    def keeping(self, modes: Indices) -> Self:
        return replace(self, chosen=np.append(self.mode, modes[1:]))

    def at(self, site: Site) -> Self:
        return replace(self, site=site, chosen=self._cheapest(site) if self.chosen is None else self.chosen)

    def course(self, power_w: Array) -> Array:
        return self.loose.course(power_w)

    @cached_property
    def _most_w(self) -> tuple[Array, Array]:
        """What it can give and take in each slot, whatever its charge."""
        inverter_w = self.can.rated.inverter_w or np.inf
        sun_w = np.broadcast_to(self.loose.sun_w, self.loose.hours.shape)
        give_w = np.clip(inverter_w - sun_w, 0, self.can.bulk_w(-1))
        return give_w, np.minimum(inverter_w + sun_w, self.can.bulk_w(1))

    def _fits(self, site: Site) -> Mask:
        """Whether it may charge: all of its power must fit."""
        error_w = np.maximum(site.errors_w[:, int(FITS_CHANCE * site.errors_w.shape[1])], 0)
        return self._most_w[1] <= np.minimum(site.most_w - site.others_w - error_w, self.room_w)

    def _powers_w(self, others_w: Array) -> Array:
        """For each mode, beside `others_w`, whose last axis is the slots."""
        give_w, take_w = self._most_w
        following_w = np.clip(-others_w, -give_w, take_w)
        holding_w = np.maximum(following_w, 0) * self.can.rated.charges_on_hold
        return np.array([following_w, holding_w, np.broadcast_to(take_w, others_w.shape)])

    def _cheapest(self, site: Site) -> Indices:
        others_w = site.others_w + site.errors_w.T
        powers_w, mean_w = self._powers_w(others_w), self._powers_w(site.others_w)
        barred = np.array(
            [np.zeros_like(self.steerable), ~self.steerable, ~(self.steerable & self._fits(site))]
        )
        # A service is met by the mode that comes near it, or else by a mix that may start from any.
        booked = np.flatnonzero(np.isfinite(site.owed_w) & self.steerable)
        highest_w = np.where(barred[CHARGE], mean_w[HOLD], mean_w[CHARGE])
        owed_w = np.clip(
            site.owed_w - site.others_w, mean_w.min(axis=0), np.maximum(highest_w, mean_w[FOLLOW])
        )
        apart_w = np.where(barred, np.inf, np.abs(mean_w - owed_w))[:, booked]
        mixed = apart_w.min(axis=0) > WHOLE_SHARE * self.can.bulk_w(1)
        modes, meets = np.nonzero(mixed | (apart_w == apart_w.min(axis=0)))
        slots = booked[meets]
        powers_w[modes, :, slots], mean_w[modes, slots] = owed_w[slots, None], owed_w[slots]

        store, place = self._store(site, others_w, powers_w, mean_w)
        store.cost_eur[barred.T] = NEVER_EUR
        # One change is kept for the way back to its own control, which is thus always open.
        most = np.tile(self.changes[:, None] - 1.0, len(MODES))
        kept = ACTIVATION_CHANGES * mixed.sum()
        if site.offers and (self.can.rated.changes_per_day or 0) >= KEEPS_SOME_FROM:
            kept += ACTIVATION_CHANGES + 1
        most[np.isnan(site.owed_w)] -= kept
        most[:, FOLLOW] = np.inf
        return cheapest_modes(store, place, self.mode, CHANGE_EUR, most)

    def _store(self, site: Site, others_w: Array, powers_w: Array, mean_w: Array) -> tuple[Store, float]:
        """What each mode is expected to cost and to store, and the place of its present charge."""
        battery, hours, (low, high) = self.can.rated, self.loose.hours, self.can.socs

        def bill_eur(grid_w: Array, mean_grid_w: Array) -> Array:
            prices = np.where(grid_w > 0, site.buy_eur_kwh, site.sell_eur_kwh)
            return np.asarray((grid_w * prices).mean(axis=-2) * hours / 1000 + site.penalty_eur(mean_grid_w))

        taken_wh, given_wh = (np.maximum(sign * powers_w, 0).mean(axis=1) * hours for sign in (1, -1))
        cost_eur = bill_eur(others_w + powers_w, site.others_w + mean_w) - bill_eur(others_w, site.others_w)
        cost_eur += battery.wear_eur_kwh * given_wh / 1000
        gain_wh = (taken_wh * battery.efficiency - given_wh / battery.efficiency).T[..., None]

        span_wh = max((high - low) * battery.capacity_wh, 1)
        stored_wh = np.linspace(0, span_wh, STATES)
        tapered_w = np.array([self.can.most_w(1, soc) for soc in np.linspace(low, high, STATES).tolist()])
        most_wh = tapered_w * battery.efficiency * hours[:, None, None]
        after_wh = np.clip(stored_wh + np.minimum(gain_wh, most_wh), 0, span_wh)
        # Full or empty, it stands still for the rest of the slot.
        moves = np.abs(gain_wh) > 1e-6
        running = np.where(moves, (after_wh - stored_wh) / np.where(moves, gain_wh, 1), 1)
        end_eur = -stored_wh / 1000 * battery.efficiency * (site.stored_eur_kwh - battery.wear_eur_kwh)
        store = Store(running * cost_eur.T[..., None], after_wh / span_wh * (STATES - 1), end_eur)
        return store, (self.loose.soc - low) * battery.capacity_wh / span_wh * (STATES - 1)

    def realise(self, power_w: Array, room_w: Array) -> Array:
        """What its modes give. Until they are chosen, it is taken to run any schedule."""
        if self.site is None or self.modes is None:
            return power_w
        site, battery, soc, schedule_w = self.site, self.can.rated, self.loose.soc, []
        sun_w, fits = np.broadcast_to(self.loose.sun_w, power_w.shape), self._fits(site)
        for slot, hours in enumerate(self.loose.hours.tolist()):
            low_w, high_w = self.can.limits_w(soc, hours, sun_w.item(slot))
            can, others_w = Modes(-low_w, high_w, battery.charges_on_hold, 0, 0, ()), site.others_w.item(slot)
            slot_w = can.power_w(self.modes.item(slot), others_w)
            if np.isfinite(owed_w := site.owed_w.item(slot)) and self.steerable[slot]:
                reach_w = [can.power_w(mode, others_w) for mode in MODES if mode != CHARGE or fits[slot]]
                slot_w = (
                    min(max(owed_w - others_w, min(reach_w)), max(reach_w)) if slot else self.loose.first_w
                )
            schedule_w.append(slot_w)
            soc += slot_w * battery.efficiency ** (1 if slot_w > 0 else -1) * hours / battery.capacity_wh
        return np.array(schedule_w, float)

    def envelope(self, power_w: Array) -> Envelope:
        loose = self.loose.envelope(power_w)
        if self.site is None or self.modes is None:
            return loose
        give_w, take_w = loose.less_w - power_w, loose.more_w + power_w
        on_hold_w = take_w * self.can.rated.charges_on_hold
        # Each activated slot may take two changes, and one is kept for its release.
        spare = np.minimum(self.changes - changes_made(self.mode, self.modes) - 1, 2 * len(power_w))
        slots = np.maximum(spare // ACTIVATION_CHANGES, 0) * self.steerable
        free, follows = slots > 0, self.modes == FOLLOW
        less_w = np.maximum(loose.less_w, 0) * free
        more_w = np.maximum(np.where(self._fits(self.site), loose.more_w, -power_w), 0) * free
        # Where it must stay in its mode, it makes up for the other devices until it reaches its own limits.
        stuck_less_w = np.where(follows, loose.more_w, (on_hold_w - power_w) * (self.modes == HOLD))
        return Envelope(
            less_w,
            more_w,
            np.minimum(loose.less_wh, slots * less_w * SLOT_H),
            np.minimum(loose.more_wh, slots * more_w * SLOT_H),
            cancels_w=(
                np.where(free, give_w + on_hold_w, np.maximum(stuck_less_w, 0)),
                np.maximum(loose.less_w, 0) * follows * ~free,
            ),
        )
