"""The steps from a declared experiment to a `VarianceBound`, without the store."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from optrial.errors import InputError
from optrial.numerics.linalg import Bools, Floats
from optrial.report.display import from_result
from optrial.runtime.in_memory import Steps
from optrial.tables.table import Table
from optrial.variance.answers import VarianceBound
from optrial.variance.arguments import square
from optrial.variance.core.bounds.dense.bound import DenseBound
from optrial.variance.core.bounds.structured.bound import StructuredBound
from optrial.variance.core.experiment import Experiment
from optrial.variance.core.standard_errors.choice import Plan
from optrial.variance.estimators import rule_of
from optrial.variance.spec import VarianceSpec
from optrial.variance.steps.bound import (
    assess_admissibility,
    choose_bound,
    find_moments,
    linearised_bound,
)
from optrial.variance.steps.declare import UnitColumns
from optrial.variance.steps.form import is_structured, shape_of
from optrial.variance.steps.planning import power_analysis, simulate
from optrial.variance.steps.structured import structure, verify_structures
from optrial.variance.steps.verify import verify_bound

_Solved = tuple[dict[str, Any], list[Plan], Floats | None]
"""The result's fields, the plans, and any dominating bound."""


@dataclass(frozen=True)
class BoundRequest:
    """One call of `variance_bound`, kept so that it can be solved again with dense matrices."""

    spec: VarianceSpec
    experiment: Experiment
    model: UnitColumns
    units: Table
    """The analysed ones."""
    present: Bools
    index: pd.Index | None
    seed: int
    bound: ArrayLike
    target: ArrayLike | None

    @property
    def _aimed(self) -> bool:
        return self.spec.aimed or self.target is not None

    def solved(self, steps: Steps, dense: bool = False) -> VarianceBound:
        """Finds and verifies the bound, and adds the power analysis and any simulation."""
        spec = self.spec
        rule = rule_of(self.experiment.estimator)
        shape = shape_of(self.experiment)
        slopes = self.model.covariates.shape[1] - 1 if rule and rule.adjusted else 0
        if dense and shape["arms"] > 2:
            raise InputError("`variance_estimator: horvitz_thompson` needs two arms.")
        structured = not dense and is_structured(spec, shape, slopes, self._aimed)
        result, plans, dominating = (self._structured if structured else self._dense)(steps)
        result |= steps.run(power_analysis, spec, plans)
        simulation = None
        if spec.simulate and not dense:
            simulation = steps.run(simulate, spec, plans, self.units, self.seed)
            result["simulation"] = simulation.to_dict("records")
        return from_result(
            VarianceBound,
            result,
            steps,
            dominating=dominating,
            simulation=simulation,
            forecast=pd.DataFrame(result.get("forecast")),
            cautions=tuple(result["cautions"]),
            _result=result,
            _spec=spec,
            _plans=plans,
            _units=self.units,
            _levels=self.model.levels or [],
            _present=self.present,
            _index=self.index,
            _seed=self.seed,
            _dense=self._again,
        )

    def _again(self) -> VarianceBound:
        return self._solved_densely

    @cached_property
    def _solved_densely(self) -> VarianceBound:
        return self.solved(Steps(), dense=True)

    def _structured(self, steps: Steps) -> _Solved:
        experiment = self.experiment
        kind = self.spec.bound
        found = steps.solve(structure, self.spec, experiment)
        each = zip(experiment.contrasts, found, strict=True)
        result = steps.run(verify_structures, experiment, found, kind)
        return (
            result,
            [Plan(StructuredBound(experiment=e, kind=kind, structure=s)) for e, s in each],
            None,
        )

    def _dense(self, steps: Steps) -> _Solved:
        spec = self.spec
        experiment = self.experiment
        model = self.model
        moments = steps.solve(find_moments, spec, experiment, self.seed)
        size = len(moments.joint)
        ids = [experiment.ids[unit] for unit in moments.kept]
        supplied = square(self.bound, "bound", size) if spec.bound == "file" else None
        aim = None if self.target is None else square(self.target, "target", size)
        matrix, claim = steps.solve(choose_bound, spec, moments, ids, model, supplied, aim)
        linear = steps.solve(linearised_bound, spec, experiment, moments, model, aim, self._aimed)
        unobservable = moments.unobservable
        verdict = steps.solve(
            assess_admissibility,
            moments.covariance,
            matrix,
            unobservable,
            claim.multipliers,
            spec.time_limit,
        )
        result = steps.run(verify_bound, experiment, moments, matrix, claim, verdict)
        bound = DenseBound(
            experiment=experiment,
            kind=claim.kind,
            aimed=self._aimed,
            moments=moments,
            matrix=matrix,
            linearised=linear,
        )
        return result, [Plan(bound)], verdict.dominating
