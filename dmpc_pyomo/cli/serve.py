"""dmpc serve and dmpc plant"""

from __future__ import annotations

import logging
import time
from argparse import Namespace
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dmpc_pyomo._arguments import positive, whole_number
from dmpc_pyomo._errors import DmpcError, require
from dmpc_pyomo._text import counted
from dmpc_pyomo.cli import screen
from dmpc_pyomo.cli.interrupts import stop_requests
from dmpc_pyomo.cli.job import control_options, default_folder, served_process, strategies_from
from dmpc_pyomo.cli.loading import load_flowsheet
from dmpc_pyomo.cli.status import DONE
from dmpc_pyomo.control.assembly import agent_loop, controller_loop, runs_users_code
from dmpc_pyomo.control.loop import ControlLoop
from dmpc_pyomo.files.formats.manifest import as_path
from dmpc_pyomo.live.config import Config, checked_url, read_config
from dmpc_pyomo.live.service import Service
from dmpc_pyomo.live.settings import mutable_param
from dmpc_pyomo.live.simulated import SimulatedPlant
from dmpc_pyomo.live.time_of_day import SAME_PERIOD
from dmpc_pyomo.network.agent.client import Duty
from dmpc_pyomo.network.mqtt import agent_name, agent_port

_log = logging.getLogger("dmpc_pyomo.live")


def serve(given: Namespace) -> int:
    """Control a live plant over OPC UA or MQTT. Without --write it only gives advice."""
    steps = None if given.steps is None else whole_number("--steps", given.steps, 2**63)
    config = read_config(given.config)
    if given.page is not None:
        for module in ("tornado", "prometheus_client"):
            require(module, "page", "The operator's page")
        from dmpc_pyomo.live.page.server import Page, page_address

        address = page_address(given.page)
    with screen.service_log(), stop_requests() as stop, ExitStack() as stack:
        flowsheet = load_flowsheet(given.flowsheet, given.set)
        config = paced(config, flowsheet)
        folder = default_folder(flowsheet.name, "live") if given.out is None else as_path(given.out)
        started = time.perf_counter()
        loop = stack.enter_context(_control_loop(given, flowsheet, config))
        service = stack.enter_context(Service(loop, config, folder, given.write, time.perf_counter() - started))
        page = "" if given.page is None else f" The page is at {stack.enter_context(Page(service.board, *address)).url}"
        mode = "Closed loop: moves are written." if given.write else "Advisory: nothing is written."
        service.run(stop, steps, lambda: _announce(f"Connected to {config.url}, and waiting. {mode}{page}"))
        _log.info("Stopping after %s. The record is in %s.", counted(service.samples, "sample"), folder)
    return DONE


def plant(given: Namespace) -> int:
    """Serve a simulation of a flowsheet over OPC UA or MQTT, and write the config file that matches it."""
    url = checked_url(given.url)
    steps = None if given.steps is None else whole_number("--steps", given.steps, 2**63)
    period = None if given.period is None else positive("--period", given.period)
    with screen.service_log(), stop_requests() as stop, ExitStack() as stack:
        flowsheet = load_flowsheet(given.flowsheet, given.set)
        process = stack.enter_context(served_process(given, flowsheet))
        preview = flowsheet.preview if given.preview is None else given.preview
        simulated = SimulatedPlant(process, url, Path(given.config), period, preview)
        pace = "in lockstep with its controller" if period is None else f"with a sample every {period:g} s"
        simulated.run(stop, steps, lambda: _announce(f"Serving at {url}, {pace}. Its tags are in {given.config}."))
    return DONE


def paced(config: Config, flowsheet: Any) -> Config:
    """The config, with the flowsheet's sample time as its period if it has neither a period nor a trigger."""
    if flowsheet.sample_time is None:
        raise DmpcError(f"'{flowsheet.name}' is at steady state, so there is nothing to control on a live plant.")
    unit = flowsheet.time_unit_seconds
    declared = None if unit is None else flowsheet.sample_time * unit
    if config.period is None and config.trigger is None:
        if declared is None:
            raise config.mistake("plant.period", "is missing. Give it, or a trigger, or give the flowsheet a time_unit")
        return replace(config, period=declared)
    if config.period and declared and abs(config.period - declared) > SAME_PERIOD * declared:
        _log.warning(
            "plant.period is %g s, but the flowsheet's sample is %g s long. That is right only for a simulated plant.",
            *(config.period, declared),
        )
    return config


def _control_loop(given: Namespace, flowsheet: Any, config: Config) -> ControlLoop:
    options = control_options(given)
    part = config.coordination
    has_settings = any(mutable_param(flowsheet, name) is not None for name in config.tags)
    if part is None:
        (strategy,) = strategies_from([given.strategy], given.strategy_option)
        return controller_loop(flowsheet, strategy, follow_changes=has_settings or runs_users_code(strategy), **options)
    flags = {"strategy": given.strategy != "price", "strategy-option": given.strategy_option}
    flags |= {flag: getattr(given, flag) for flag in ("rates", "workers", "scheduler")}
    for flag in filter(flags.get, flags):
        raise DmpcError(f"--{flag} does not apply with [coordination], where dmpc coordinate leads the rounds.")
    own: dict[str, Any] = {key: options.get(key) for key in ("estimator", "solver", "solver_options")}
    name = agent_name(part.name)
    port = agent_port(part.broker, part.credentials, name)
    duty = Duty.WRITES if given.write else Duty.ADVISES
    return agent_loop(flowsheet, name, port, follow_changes=has_settings, subsystems=part.subsystems, duty=duty, **own)


def _announce(words: str) -> None:
    with suppress(OSError):  # the output may go to a disk that is full
        screen.say(words)
