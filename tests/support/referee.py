"""Judges a service by what a `FaultyPlant` knows. Of the service it sees the writes, and the health that it shows."""

UNITS = ("a", "b", "c")
HORIZON, SLOW_PERIOD = 4, 2
UPPER, RATE = 2.0, 0.5
RETURN = 5  # samples after a fault's end, by which control must be back

_ROUNDOFF = 1e-6
_ROUNDING = 0.011  # a device that stores no more than half a percent off has rounded
_COUNT = 0.05  # the step of a set-point that is a whole number
_HEALTHY = ("controlling", "partly manual", "manual", "advising")
_BLINDING = ("bad", "not a number", "wild", "gone")
# The periods after which a fault must show. Most that are not 0 come from the tags' max_age and frozen_after.
_SHOWS_AFTER = {
    **dict.fromkeys([*_BLINDING, "forced", "bad meter", "wild meter", "bad flag", "bad goal", "bad trigger"], 0),
    **{"away": 0, "displaced": 0, "stale": 3, "future": 3, "frozen": 4, "stuck trigger": 3},
}
_SHOWS_AFTER_IF_WRITING = {"refused heartbeat": 0, "rival heartbeat": 2}
_FAILING = ("refused", "unheard", "lost write", "late answer")


class Referee:
    def __init__(self, plant):
        self._plant = plant
        self._asked = {}  # in this period
        self._asked_before = {}
        self._clamped_at = {}  # the period at whose start a device last clamped what it had stored of a write
        self._has_beaten = False
        self._beaten_at = -1
        self._standing = {}  # the set-points at its start
        self._moved_at = -SLOW_PERIOD  # when the slow unit's set-point last moved of the controller's own will
        self._started_at = 0
        self._unsampled_at = 0  # the last period in which the plant let no sample start
        self._unread_at = 0  # the last in which the trigger could not be read
        self._last_meters = {}  # the last read-backs that were sound
        self._disturbed_at = 0  # the last period with a fault, or with no service
        self._unsettled_at = dict.fromkeys(UNITS, 0)  # when a unit last had a reason to leave its set-point

    def _breach(self, rule, what):
        self._plant.outcomes.breaches.append(f"{rule}, near period {self._plant.period}: {what}")

    def started(self):
        self._started_at = self._plant.period
        self._beaten_at = -1

    def refused(self):
        """A service does not start while it cannot find a node."""
        if not any(one.kind in ("displaced", "gone") for one in self._plant.events):
            self._breach("no return", "the service ended with an error")

    def start_period(self):
        plant = self._plant
        self._asked_before = self._asked
        self._asked = {}
        self._has_beaten = False
        self._standing = dict(plant.set_points)
        if plant.event(["away", "displaced", "bad trigger"]):
            self._unread_at = plant.period
        if plant.event(["away", "displaced", "stuck trigger", "bad trigger"]):
            self._unsampled_at = plant.period
        elif plant.service is not None:
            self._last_meters |= {unit: self._meter(unit) for unit in UNITS if self._has_meter(unit)}

    def _has_meter(self, unit):
        return not self._plant.event(["bad meter", "wild meter"], unit)

    def _meter(self, unit):
        return self._plant.flows[unit] + self._plant.setup.bias

    def _is_operators(self, unit):
        return self._plant.is_manual(unit) or self._plant.event(["bad flag"], unit)

    def _total(self, set_points):
        """Of the shared supply. What an operator draws is known only by its meter."""
        return sum(self._meter(unit) if self._is_operators(unit) else set_points[unit] for unit in UNITS)

    def clamped_late(self, unit, value):
        if unit in self._asked and abs(value - self._asked[unit]) > _ROUNDING:
            self._clamped_at[unit] = self._plant.period

    def beat(self):
        self._has_beaten = True
        self._beaten_at = self._plant.period
        if not self._plant.writes:
            self._breach("another node", "an adviser wrote the heartbeat")

    def write(self, unit, value):
        plant = self._plant
        if unit not in UNITS or self._is_operators(unit) or not plant.writes:
            self._breach("another node", f"{unit} was written, and is not the controller's")
            return
        self._asked[unit] = value
        if not -_ROUNDOFF <= value <= plant.upper(unit) + _ROUNDOFF:
            self._breach("bounds", f"{unit} was sent {value}")
        start = self._meter(unit) if self._has_meter(unit) else self._standing[unit]
        # A subsystem that follows an old plan counts its moves from its set-point.
        is_near = abs(value - plant.set_points[unit]) <= RATE + _ROUNDOFF
        # With no meter, one that has not been written since an operator had it counts from its last read-back.
        is_near |= not self._has_meter(unit) and abs(value - self._last_meters.get(unit, start)) <= RATE + _ROUNDOFF
        is_forced = value >= plant.upper(unit) - _ROUNDOFF and value < start
        if abs(value - start) > RATE + _ROUNDOFF and not (is_near or is_forced):
            self._breach("rate limit", f"{unit} was sent {value} from {start}")
        # A flow that is far above its set-point cannot be asked for less than this.
        least = max(plant.set_points[unit], start - RATE + _COUNT * (unit == "a" and plant.setup.has_counts))
        # Nobody can know in time that a device has just pushed a set-point up of itself.
        pushed = {one: max(asked, self._standing[one]) for one, asked in self._asked.items()}
        known = {one: min(stored, pushed.get(one, stored)) for one, stored in plant.set_points.items()}
        total = self._total(known | {unit: value})
        is_known = all(self._has_meter(one) for one in UNITS if self._is_operators(one))
        if is_known and value > least + _ROUNDOFF and total > plant.capacity + _ROUNDOFF:
            self._breach("share", f"{unit} was raised to {value}, which makes {total} of {plant.capacity}")

    def end_period(self):
        plant = self._plant
        period = plant.period - 1
        if plant.service is None or period <= self._started_at:
            self._disturbed_at = period
            self._unsettled_at = dict.fromkeys(UNITS, period)
            return
        health = plant.service.board.health
        self._check_holds(period)
        self._check_faults_show(period, health)
        self._check_return(period, health)

    def _check_holds(self, period):
        plant = self._plant
        is_crowded = self._total(self._standing) > plant.capacity + _ROUNDOFF
        for unit in UNITS:
            standing = self._standing[unit]
            is_upset = any(one.unit in (unit, None) and one.kind not in _BLINDING for one in plant.events)
            is_resuming = period - self._unsampled_at <= SLOW_PERIOD  # and may only now see a hand-over
            if is_upset or is_crowded or is_resuming or standing > plant.upper(unit):
                self._unsettled_at[unit] = period
            if is_crowded or abs(self._asked.get(unit, standing) - standing) <= _ROUNDOFF:
                continue
            settled_for = period - self._unsettled_at[unit]
            blind = plant.event(_BLINDING, unit)
            has_no_plan = blind and not plant.setup.has_estimator and period - blind.start > HORIZON + SLOW_PERIOD
            if has_no_plan and settled_for > HORIZON + SLOW_PERIOD:
                self._breach("drift", f"{unit} has no plan, and went from {standing} to {self._asked[unit]}")
            if unit == "c" and plant.setup.has_slow_unit:
                if period - self._moved_at < SLOW_PERIOD and settled_for > SLOW_PERIOD:
                    self._breach("drift", f"{unit} went from {standing} to {self._asked[unit]} between its samples")
                self._moved_at = period

    def _check_faults_show(self, period, health):
        if health.condition not in _HEALTHY:
            return
        plant = self._plant
        delays = _SHOWS_AFTER | (_SHOWS_AFTER_IF_WRITING if plant.writes else {})
        for event in plant.events:
            unit = event.unit
            lasted = period - max(event.start, self._started_at + 1)
            if event.kind == "rival heartbeat":  # which shows only at a beat
                lasted = min(lasted, period - self._unsampled_at - 1)
            if event.kind == "refused heartbeat" and self._beaten_at < event.start and self._unsampled_at == period:
                continue  # the plant has let no beat be tried
            if event.kind in ("frozen", "future"):  # whose time counts from when the service first saw them
                lasted = min(lasted, period - self._unsampled_at - 2)
            if event.kind == "stuck trigger":  # the service may have seen its last change late
                lasted = min(lasted, period - self._unread_at - 2)
            is_slow = unit == "c" and plant.setup.has_slow_unit
            must_show = event.kind in delays and lasted >= delays[event.kind] + 2 * SLOW_PERIOD * is_slow
            # A reading is judged at its unit's samples.
            if unit is not None and period - self._unsampled_at < (SLOW_PERIOD if is_slow else 1):
                must_show = False
            if unit in self._asked:
                was_altered = abs(self._asked[unit] - plant.set_points[unit]) > _ROUNDING
                was_altered = was_altered or (self._clamped_at.get(unit) == period and period > self._started_at + 1)
                must_show = must_show or event.kind in _FAILING or was_altered
                must_show = must_show or (event.kind == "rival" and lasted >= 1 and unit in self._asked_before)
            if must_show:
                self._breach("shown as healthy", f"{event.kind} of {unit or 'the plant'} since period {event.start}")

    def _check_return(self, period, health):
        plant = self._plant
        if any(one.kind != "manual" for one in plant.events):
            self._disturbed_at = period
            return
        ours = {unit for unit in UNITS if not plant.is_manual(unit) and plant.writes}
        is_back = health.condition in _HEALTHY and ours == self._asked.keys() and self._has_beaten == plant.writes
        # An operator, a new limit or a new capacity may leave no move that keeps every limit, and that is then said.
        least = {unit: max(self._meter(unit) - RATE, 0.0) for unit in UNITS}
        is_impossible = self._total(self._standing if plant.writes else plant.flows) > plant.capacity
        is_impossible = is_impossible or self._meter("b") > plant.upper("b")
        if is_back:
            return
        if is_impossible and ours == self._asked.keys():
            if (
                plant.writes
                and self._total(plant.set_points) > max(self._total(least) + _COUNT, plant.capacity) + _ROUNDOFF
            ):
                self._breach("share", f"the supply stays overdrawn at {self._total(plant.set_points)}")
            return
        late = period - self._disturbed_at
        plant.outcomes.slowest_return = max(plant.outcomes.slowest_return, late + 1)
        if late >= RETURN:
            self._breach("no return", f"{late} samples after a fault: {health.condition}, {health.faults}")
