"""The order of the stages. It is written once, and runs in place or as a Prefect flow."""

from dataclasses import dataclass
from pathlib import Path

from optrial import limits
from optrial.assign.spec import AssignSpec
from optrial.design.spec import DesignSpec
from optrial.errors import InputError
from optrial.spec.base import TableFile
from optrial.store.artifact import Artifact
from optrial.store.runs import Run, StageRecord, find_run, last_assignment, pin
from optrial.study.load import Spec
from optrial.tasks.assign import draws as assign_draws
from optrial.tasks.assign import ingest as assign_ingest
from optrial.tasks.assign import precompute as assign_precompute
from optrial.tasks.assign import solve as assign_solve
from optrial.tasks.assign import test as assign_test
from optrial.tasks.design import covariance_bounds, describe, method
from optrial.tasks.design import ingest as design_ingest
from optrial.tasks.design import precompute as design_precompute
from optrial.tasks.design import solve as design_solve
from optrial.tasks.design import test as design_test
from optrial.tasks.ingest import ingest_file
from optrial.tasks.report import report
from optrial.tasks.session import Session
from optrial.tasks.variance import admissibility, diagnostics, estimate, observed, simulate
from optrial.tasks.variance import ingest as variance_ingest
from optrial.tasks.variance import precompute as variance_precompute
from optrial.tasks.variance import solve as variance_solve
from optrial.tasks.variance import test as variance_test
from optrial.text import confined, read_file
from optrial.variance.spec import VarianceSpec

_REPORTED = (
    *("design.solve", "design.test", "design.describe", "assign.solve", "assign.test"),
    *("variance.test", "variance.estimate", "variance.simulate", "variance.diagnostics"),
)


@dataclass
class Chain:
    session: Session
    spec: Spec
    root: Path | None = None
    """The served folder, outside which nothing is read."""

    def run(self) -> list[str]:
        """Run every stage. Returns the parts that Ctrl-C left out."""
        study, session = self.spec.study, self.session
        pins = {part: find_run(session.store, run) for part, run in study.pin if run}
        self._ingest_files(pins)
        skipped = []
        for part, section in (
            ("design", study.design),
            ("assign", study.assign),
            ("variance", study.analysis),
        ):
            if session.stop.is_set() and (section or part in pins):
                skipped.append(part)
            elif part in pins:
                self._adopt(part, pins[part])
                if not session.scratch:
                    pin(session.store, pins[part])
            elif section:
                getattr(self, f"_{part}")(section)
        report(session, **{name: session.made[name] for name in _REPORTED if name in session.made})
        return skipped

    def _ingest_files(self, pins: dict[str, Run]) -> None:
        """All files first, so that a bad one is found before anything is solved."""
        study = self.spec.study
        design, assign, variance = study.design, study.assign, study.analysis
        if design and "design" not in pins:
            factors = (design.factors or {}).items()
            named = {
                name: "category" for name, f in factors if f.values and isinstance(f.values[0], str)
            }
            roles = assign.roles if assign and not assign.units else {}
            self._file("design.ingest.candidates", design.candidates, roles)
            self._file("design.ingest.fixed_runs", design.fixed_runs, named | roles)
        if assign and "assign" not in pins:
            self._file("assign.ingest.units", assign.units, assign.roles)
        if variance:
            pinned = pins["assign"].spec.get("assign", {}) if "assign" in pins else {}
            id_name = variance.id or pinned.get("id") or "id"
            draws = variance.randomization.file if variance.randomization else None
            self._file("variance.ingest.units", variance.units, variance.roles)
            self._file(
                "variance.ingest.network", variance.network, {"source": "id", "target": "id"}
            )
            self._file("variance.ingest.draws", draws, {"draw": "id", "id": "id"})
            self._file("variance.ingest.bound", variance.bound_file, {})
            self._file("variance.ingest.target", variance.target_file, {})
            self._file("variance.ingest.outcomes", variance.outcomes, {id_name: "id"})

    def _file(self, name: str, source: TableFile | None, roles: dict[str, str]) -> None:
        if source is not None:
            path = confined(self.spec.folder / source.path, self.root)
            raw = read_file(path, limits.FILE_BYTES)
            ingest_file(
                self.session, name, file=raw, name=path.name, reading=source.reading, roles=roles
            )

    def _made(self, name: str) -> Artifact | None:
        return self.session.made.get(name)

    def _adopt(self, part: str, run: Run) -> None:
        """Take a part's artifacts from an earlier run as they are."""
        if part not in run.result:
            raise InputError(
                f"`pin.{part}`: run {run.id} has no finished `{part}`. See `optrial runs`."
            )
        for record in run.stages:
            if record.name.startswith(f"{part}.") and record.name not in self.session.made:
                artifact = run.artifact(self.session.store, record)
                self.session.keep(
                    StageRecord(record.name, record.key, record.content, True, 0.0, True), artifact
                )

    def _design(self, spec: DesignSpec) -> None:
        session, seed, limit = self.session, self.spec.study.seed, spec.time_limit
        model = design_ingest.ingest(
            session,
            spec=spec.only(*design_ingest.KEYS),
            candidates=self._made("design.ingest.candidates"),
            fixed=self._made("design.ingest.fixed_runs"),
        )
        if spec.method in ("milp", "misocp"):
            method.check_method(session, model=model, method=spec.method, solver=spec.solver)
        bounded, bounds = spec.method == "milp" or spec.covariance_bounds, None
        start = design_precompute.precompute(
            session, model=model, seed=seed, time_limit=limit, need_feasible=bounded
        )
        if bounded:
            bounds = covariance_bounds.covariance_bounds(
                session, model=model, start=start, solver=spec.solver, time_limit=limit
            )
        solved = design_solve.solve(
            session,
            spec=spec.only(*design_solve.KEYS),
            model=model,
            start=start,
            bounds=bounds if spec.method == "milp" else None,
            seed=seed,
        )
        design_test.test(session, model=model, start=start, solved=solved)
        gaussian = spec.family == "gaussian"
        describe.describe(
            session,
            model=model,
            solved=solved,
            seed=seed,
            effect_size=spec.effect_size,
            gaussian=gaussian,
            seconds=min(0.5 + limit / 10, 5.0),
        )

    def _assign(self, spec: AssignSpec) -> None:
        session, seed, limit = self.session, self.spec.study.seed, spec.time_limit
        units = self._made("assign.ingest.units") or design_test.enrolled(
            session, tested=session.made["design.test"]
        )
        earlier = None
        if spec.keep_earlier and (last := last_assignment(session.store, self.spec.name)):
            earlier = last.artifact(
                session.store, next(s for s in last.stages if s.name == "assign.test")
            )
            same_units = earlier.manifest["inputs"]["units"]["content"] == units.content
            if same_units and last.spec.get("assign") == self.spec.data["assign"]:
                return self._adopt("assign", last)
        model = assign_ingest.ingest(
            session, spec=spec.only(*assign_ingest.KEYS), units=units, earlier=earlier
        )
        bounds = assign_precompute.precompute(
            session,
            model=model,
            wanted=spec.relaxations,
            branches=spec.branches,
            seed=seed,
            time_limit=limit,
        )
        solved = assign_solve.solve(
            session,
            model=model,
            bounds=bounds,
            method=spec.method,
            solver=spec.solver,
            seed=seed,
            time_limit=limit,
        )
        drawn = None
        if spec.draws:
            drawn = assign_draws.draws(
                session,
                model=model,
                count=spec.draws,
                min_probability=spec.min_probability,
                seed=seed,
            )
        assign_test.test(
            session, units=units, model=model, bounds=bounds, solved=solved, drawn=drawn, seed=seed
        )
        return None

    def _variance(self, spec: VarianceSpec) -> None:
        session, seed = self.session, self.spec.study.seed
        units = self._made("variance.ingest.units")
        enrolled = None if units else session.made["assign.ingest"]
        assigned = None if spec.randomization else self._made("assign.solve.draws")
        source = {"units": units or session.made["assign.ingest.units"], "enrolled": enrolled}
        experiment = variance_ingest.ingest(
            session,
            spec=variance_ingest.settings(spec),
            network=self._made("variance.ingest.network"),
            draws=self._made("variance.ingest.draws"),
            assigned=assigned,
            **source,
        )
        model = variance_ingest.ingest_model(
            session, spec=spec.only(*variance_ingest.MODEL_KEYS), **source
        )
        seen = None
        if spec.outcome:
            outcomes = self._made("variance.ingest.outcomes")
            seen = observed.observed(
                session,
                spec=spec.only("treatment", "outcome"),
                experiment=experiment,
                outcomes=outcomes,
                assigned=assigned,
                **source,
            )
        moments = variance_precompute.precompute(
            session,
            spec=spec.only(*variance_precompute.KEYS),
            experiment=experiment,
            model=model if spec.estimator in ("ols", "lin", "aipw") else None,
            seed=seed,
        )
        solved = variance_solve.solve(
            session,
            spec=spec.only(*variance_solve.KEYS),
            moments=moments,
            model=model,
            given=self._made("variance.ingest.bound"),
            target=self._made("variance.ingest.target"),
        )
        judged = admissibility.admissibility(
            session, moments=moments, solved=solved, time_limit=spec.time_limit
        )
        bound = {"experiment": experiment, "moments": moments, "solved": solved}
        variance_test.test(session, judged=judged, **bound)
        if seen:
            assisted, drop = spec.variance_estimator == "assisted", spec.missing_outcomes == "drop"
            estimate.estimate(
                session,
                model=model,
                observed=seen,
                assisted=assisted,
                drop_missing=drop,
                level=spec.level,
                **bound,
            )
        if spec.simulate and not session.stop.is_set():
            simulate.simulate(
                session, spec=spec.only(*simulate.KEYS), model=model, seed=seed, **source, **bound
            )
        if spec.diagnostics and not session.stop.is_set():
            diagnostics.diagnostics(session, seed=seed, **bound)
