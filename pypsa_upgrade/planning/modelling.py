"""A network's study, with the linopy model of its candidates, rules and dispatch."""

import logging

import linopy
import pandas as pd

from pypsa_upgrade.candidates import store
from pypsa_upgrade.candidates.catalogue.extendable import LINEAR_STUDY
from pypsa_upgrade.candidates.offers import on_offer, own_rules
from pypsa_upgrade.candidates.rules import define_upgrades, present_shares
from pypsa_upgrade.candidates.stretches import define_site_cost
from pypsa_upgrade.clock import Clock
from pypsa_upgrade.physics.study import INTACT, Situation
from pypsa_upgrade.planning.arguments import Scope
from pypsa_upgrade.planning.horizon import Horizon
from pypsa_upgrade.problem.losses import Losses
from pypsa_upgrade.problem.problem import Problem
from pypsa_upgrade.qcqp.model import Qcqp
from pypsa_upgrade.solvers import linopy_bridge
from pypsa_upgrade.toolboxes.base import Toolbox

logger = logging.getLogger(__name__)


class Planning:
    """It keeps no hold on the network."""

    def __init__(self, toolbox: Toolbox, scope: Scope) -> None:
        stored = store.load(toolbox)
        self.scope, self.rules, self.own_rules = scope, stored.rules, own_rules(stored)
        candidates, notes = on_offer(stored, toolbox)
        self.is_linear_study = bool(LINEAR_STUDY in notes and notes[LINEAR_STUDY].notna().any())
        for note in toolbox.ac_defaults(scope.free)[1] if self.is_linear_study else ():
            logger.warning("%s", note)
        toolbox = self.with_defaults(toolbox)
        self.horizon = horizon = Horizon.of(toolbox, candidates, scope)
        self.candidates, self.study = horizon.offers, horizon.study
        self.notes = horizon.beside(notes)
        self.before = toolbox.electrical({})
        self.dispatch = horizon.dispatch(toolbox, candidates) if scope.free else None
        if self.dispatch and scope.lost_load_price is not None:
            self.dispatch.allow_shedding(scope.lost_load_price, candidates)
        self.model = self.dispatch.model if self.dispatch else linopy.Model()
        times = horizon.discount if horizon.is_dated else None, horizon.forks
        build = define_upgrades(self.model, candidates, stored.rules, *times)
        shares = present_shares(*times)
        define_site_cost(self.model, build, toolbox, candidates, stored.rules, shares)
        self.losses = Losses.defined(self.model, self.study, horizon.loss_prices(toolbox))
        years = pd.Index([]) if times[0] is None else times[0].index
        toolbox.define_size_limits(self.model, build, candidates, years, self.is_linear_study)
        if self.dispatch:
            self.dispatch.tie_to(build[:, 0])
        self.build = build[..., ::-1].ravel()  # in the order of the offers
        self.qcqp: Qcqp | None = None

    def with_defaults(self, toolbox: Toolbox) -> Toolbox:
        """The network as it is planned."""
        tables = toolbox.ac_defaults(self.scope.free)[0] if self.is_linear_study else {}
        return toolbox.view(tables) if tables else toolbox

    def add_qcqp(self, every_snapshot: bool, clock: Clock | None = None) -> None:
        """Outages, and snapshots left out here, join when a plan fails in them."""
        cases = self.study.cases(outages=False)
        if not (every_snapshot or self.scope.free or self.losses):
            worst = self.study.breaches(self.study.nothing, cases)
            cases = {worst[0].situation: [worst[0].row]} if worst else {Situation(0, INTACT): [0]}
        self.qcqp = Qcqp(self.model, self.problem(), cases, clock or Clock())

    def problem(self) -> Problem:
        program = linopy_bridge.program_of(self.model)
        program.constant = self.dispatch.constant if self.dispatch else 0.0
        return Problem(self.study, program, self.build, self.dispatch, self.losses)
