"""What has moved or been renamed since a release. On the left is the released name, on the right today's.

    "old.module"                    "new.module"
    "old.module:Name"               "NewName", or "other.module:NewName"
    "old.module:Class.member"       "new_member", also in subclasses
    "old.module:Name(argument)"     "new_argument", of a function or of every method of a class

When something moves again, change its row on the right. Rows are never removed.
"""

MOVES = {
    # The core's modules
    "local_control.agenda": "local_control.scheduling.timing",
    "local_control.almanac": "local_control.preferences.price_weather",
    "local_control.bookings": "local_control.flexibility.bookings",
    "local_control.books": "local_control.scheduling.accounting",
    "local_control.comfort": "local_control.preferences.comfort",
    "local_control.device": "local_control.kinds.device",
    "local_control.dispatch": "local_control.control.dispatch",
    "local_control.flexgraph": "local_control.flexibility.flexgraph",
    "local_control.frequency": "local_control.sensing.frequency",
    "local_control.history": "local_control.sensing.history",
    "local_control.holding_back": "local_control.models.curtailment",
    "local_control.home": "local_control.kinds.home",
    "local_control.household": "local_control.kinds.household",
    "local_control.learning.habit": "local_control.learning.load_profile",
    "local_control.learning.record": "local_control.learning.track_record",
    "local_control.learning.sun": "local_control.learning.solar",
    "local_control.offer": "local_control.flexibility.offer",
    "local_control.offers": "local_control.flexibility.published",
    "local_control.orders": "local_control.flexibility.orders",
    "local_control.outlook": "local_control.learning.inputs",
    "local_control.place": "local_control.preferences.place",
    "local_control.planner": "local_control.scheduling.optimiser",
    "local_control.planning": "local_control.scheduling.plan",
    "local_control.presence": "local_control.sensing.presence",
    "local_control.programme": "local_control.models.linear_programme",
    "local_control.prospect": "local_control.models.horizon",
    "local_control.reach": "local_control.models.power_range",
    "local_control.reasons": "local_control.scheduling.reasons",
    "local_control.room": "local_control.kinds.room_device",
    "local_control.screen": "local_control.sensing.screen",
    "local_control.services": "local_control.flexibility.services",
    "local_control.settlement": "local_control.flexibility.settlement",
    "local_control.tariff": "local_control.preferences.tariff",
    "local_control.thermal": "local_control.models.thermal",
    "local_control.timekeeper": "local_control.sensing.clock",
    "local_control.vessel": "local_control.kinds.thermal_storage",
    "local_control.week": "local_control.preferences.week",
    "local_control.wishes": "local_control.kinds.overrides",

    # The core's classes, functions and constants
    "local_control.history:IRRADIANCE": "local_control.vocabulary:IRRADIANCE",
    "local_control.history:OUTDOOR": "local_control.vocabulary:OUTDOOR",
    "local_control.learning.forecast:ANALOGUE_SLOTS": "local_control.learning.correction:ANALOGUE_SLOTS",
    "local_control.learning.forecast:ANALOGUE_WIDTH": "local_control.learning.correction:ANALOGUE_WIDTH",
    "local_control.learning.forecast:LEADS": "local_control.learning.correction:LEADS",
    "local_control.learning.forecast:MEMORIES": "local_control.learning.correction:MEMORIES",
    "local_control.learning.forecast:PRIOR_SLOTS": "local_control.learning.correction:PRIOR_SLOTS",
    "local_control.learning.forecast:SMALL_W": "local_control.learning.correction:SMALL_W",
    "local_control.learning.forecast:corrected": "local_control.learning.correction:corrected",
}  # fmt: skip
