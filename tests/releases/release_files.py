"""Where the files of the release are, and the cases that `record_release.py` and the tests share."""

import json
from pathlib import Path
from typing import NamedTuple

import basins

import dmpc_pyomo as dmpc

RELEASE = "1caf033"
STORED = Path(__file__).parents[1] / "data" / RELEASE
# Solvers may change. The inputs and the states are of order 1, so this is relative too.
TOLERANCE = 1e-4
BEFORE = range(3)  # the samples before a checkpoint
AFTER = range(3, 5)
AGENT_FEATURES = "delay+sensors"
ESTIMATORS = {"kalman": {"disturbances": True}, "mhe": {"disturbances": True, "window": 2}}


class Case(NamedTuple):
    features: str = "plain"
    strategy: str = "price"
    update: str | None = None
    estimator: str | None = None
    rates: str = "joint"

    def controller(self):
        strategy = dmpc.Price(update=self.update) if self.update else self.strategy
        estimator = dmpc.Estimator(self.estimator, **ESTIMATORS[self.estimator]) if self.estimator else None
        return dmpc.Controller(basins.build(self.features), strategy, estimator=estimator, rates=self.rates)

    def moves(self, controller, samples):
        return [controller.step(basins.readings(sample, self.features)) for sample in samples]

    def command(self):
        line = f"run basins.py --set features={self.features} --strategy {self.strategy} --rates {self.rates}"
        if self.update:
            line += f" --strategy-option update={self.update}"
        if self.estimator:
            line += f" --estimator {self.estimator} --seed 3"
            line += "".join(f" --estimator-option {key}={value}" for key, value in ESTIMATORS[self.estimator].items())
        return line


CASES = {
    "soft": Case("soft"),
    "delay": Case("delay"),
    "kinks": Case("kinks"),
    "on_off": Case("on_off"),
    "on_off_centralized": Case("on_off", "centralized"),
    "uncertain": Case("uncertain"),
    "rates": Case("rates"),
    "separate_rates": Case("rates", rates="separate"),
    "kalman": Case("sensors+delay", estimator="kalman"),
    "mhe": Case("sensors", estimator="mhe"),
    "mixed_centralized": Case("soft+delay+kinks", "centralized"),
    "newton": Case(update="newton"),
    "qp": Case(update="qp"),
    "gradient": Case(update="gradient"),
    "admm": Case(strategy="admm"),
    "prediction": Case(strategy="prediction"),
    "cooperative": Case(strategy="cooperative"),
    "barrier": Case(strategy="barrier"),
    "nash": Case(strategy="nash"),
    "decentralized": Case(strategy="decentralized"),
}


def stored(path):
    return json.loads((STORED / path).read_text(encoding="utf-8"))


def tables_of(run):
    """A run's tables as plain lists."""
    names = ("trajectories", "steps", "prices", "resources")
    return {name: getattr(run, name).reset_index().to_dict("list") for name in names}
