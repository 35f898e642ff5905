"""Run a study, and write its results and its report."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

from ddvms_jax import plot
from ddvms_jax.cases import get_case, prepare
from ddvms_jax.cases.study import PROTOCOLS, Models, Study
from ddvms_jax.data import checks
from ddvms_jax.errors import InputError
from ddvms_jax.report import page
from ddvms_jax.report.page import Picture, panels
from ddvms_jax.report.results import LABELS, ReportTable, Result, choices_table, error_tables
from ddvms_jax.rom.record import format_error
from ddvms_jax.rom.trust import rms
from ddvms_jax.storage import files

PROTOCOL_NOTES = {
    "default": "Default protocol: each model was chosen on training data only. The columns headed "
    "'paper' are published values, which were tuned on the test window.",
    "paper": "Paper protocol: as in the paper, each closure was tuned on the test window, which a "
    "user cannot do. The columns headed 'paper' are published values.",
}
_SOURCE = (
    "Published values are from Mou, Koc, San, Rebholz and Iliescu, Data-Driven Variational "
    "Multiscale Reduced Order Models."
)


def run_case(
    name: str,
    out: Path,
    regime: str = "reconstructive",
    protocol: str = "default",
    ranks: Sequence[int] | None = None,
    *,
    snapshots: Sequence[Path] = (),
    recompute: bool = False,
    refine: bool = False,
    fixed_tolerances: bool = False,
) -> list[Result]:
    """Write results.json and report.html into `out`, and reduced.h5 if a run was reduced."""
    case = get_case(name)
    windows = case.regime(regime)
    checks.one_of(protocol, "The protocol", PROTOCOLS)
    ranks = sorted({checks.whole_number(r, "r") for r in ranks or case.ranks})
    tables_exist = case.fixed_tolerances and (protocol, regime) == ("paper", "reconstructive")
    if fixed_tolerances and not tables_exist:
        raise InputError("--fixed-tolerances needs burgers, reconstructive and --protocol paper.")
    if recompute and snapshots:
        raise InputError("Give either --recompute or --snapshots, not both.")
    with files.writing(out):
        out.mkdir(parents=True, exist_ok=True)
    if recompute:
        snapshots = [out / "snapshots.h5"]
        prepare.simulate(case, case.settings, snapshots[0])
    data = prepare.reduced_data(case, windows, ranks, snapshots)
    if snapshots:
        data.save(out / "reduced.h5")
    study = Study(case, data, regime, protocol)
    results, models = study.run(ranks, refine)
    if fixed_tolerances:
        results += study.fixed_tolerances(ranks)
    rows = json.dumps([asdict(result) for result in results], indent=1, allow_nan=False)
    _write_text(out / "results.json", rows + "\n")
    shown = ranks[(len(ranks) - 1) // 2]
    tables = [*error_tables(results), _full_state_table(study, models), choices_table(results)]
    paragraphs = _paragraphs(study, shown, snapshots)
    report = page.render(case.title, paragraphs, tables, _pictures(study, models[shown]))
    _write_text(out / "report.html", report)
    return results


def _write_text(path: Path, text: str) -> None:
    with files.atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _label_models(models: Models) -> Models:
    return {LABELS[model]: rom for model, rom in models.items()}


def _full_state_table(study: Study, models: dict[int, Models]) -> ReportTable:
    errors = {r: study.full_errors(r, _label_models(closures)) for r, closures in models.items()}
    rows = [
        [str(r), *(format_error(rms(x)) for x in by_model.values())]
        for r, by_model in errors.items()
    ]
    title = "The error of the full state: the RMS over time of the L2 distance to the FOM itself"
    if "remainder" not in study.data.extras:
        title += ", with its finest scales estimated from the POD spectrum"
    return ReportTable(title, ["r", *next(iter(errors.values()))], rows)


def _paragraphs(study: Study, shown: int, snapshots: Sequence[Path]) -> list[str]:
    windows, settings = study.case.regimes[study.regime], study.data.settings
    source = f" The snapshots are from {', '.join(x.name for x in snapshots)}." if snapshots else ""
    source += "".join(f" Another run takes over at t = {t:g}." for t in settings.get("seams", ()))
    return [
        "{} regime: trained on t = {:g} to {:g}, and tested on {:g} to {:g}.".format(
            study.regime.capitalize(), *windows.training, *windows.test
        )
        + f" The full-order model (FOM) has {settings['unknowns']:,} unknowns, at resolution "
        f"{settings['resolution']}, in {settings['precision']}.{source} "
        f"The figures show r = {shown}.",
        f"{PROTOCOL_NOTES[study.protocol]} {_SOURCE}",
        *study.case.description,
    ]


def _pictures(study: Study, models: Models) -> Iterator[Picture]:
    r = models["galerkin"].r
    training, test = study.training(r), study.test(r)
    roms = _label_models(models)
    paths = study.paths(roms)
    yield from study.case.pictures(
        study.data, test.times, {"FOM projection": test.coefficients} | paths
    )
    figure, ax = panels()
    plot.error(test.times, test.coefficients, paths, ax)
    yield Picture(figure, "The distance to the FOM's projection over the test window.")
    figure, ax = panels()
    plot.series(test.times, study.full_errors(r, roms), "error of the full state", ax)
    ax.set_ylim(bottom=0)
    yield Picture(figure, "The distance to the FOM itself. No model can pass the projection.")
    figure, ax = panels()
    plot.spectrum(models["galerkin"].basis, ax)
    yield Picture(figure, "The POD spectrum of the training snapshots.")
    figure, ax = panels()
    early = training.between(stop=training.times[:1001][-1])
    plot.closure(early, {k: rom for k, rom in roms.items() if k != "Galerkin"}, r, ax)
    yield Picture(figure, "The closure term of the last mode against its target, in training.")
    figure, ax = panels()
    rom = study.unpruned(r) if r <= study.case.unpruned_up_to else models["2s"]
    plot.landscape(rom, ax)
    yield Picture(figure, f"The two-scale search: {rom.selection.score}, against the tolerance.")
