"""Training a new model from users' scans."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from murd._utils.checks import check_whole
from murd._utils.checksums import sha256
from murd._utils.defaults import DEFAULT_CONFIG
from murd._utils.files import PathLike, real_path
from murd.errors import MurdError
from murd.imaging.contrasts import FLAIR
from murd.imaging.listing import list_scans
from murd.inference.engine import export_graphs, preparer_for, restore_networks, write_harmonizer
from murd.inference.inspection.findings import commonest
from murd.inference.pipeline import Pipeline
from murd.inference.signature import signature_tensors, stored_signatures
from murd.learning.budget import Budget
from murd.learning.scratch import scratch_space
from murd.learning.structural.choice import likely_configs
from murd.learning.structural.cohort import PreparedScan, TrainingScan, hold_out, prepare_scans
from murd.learning.structural.config import Config, ConfigSource, given_configs
from murd.learning.structural.options import RunOptions, ScansBySite
from murd.learning.structural.pairs import fit_signatures, link_travellers
from murd.store.blueprint import Blueprint
from murd.store.folder import SITE_PROFILES, SITE_STYLES, StoredModel, check_free
from murd.tables.scans import read_table

if TYPE_CHECKING:
    from murd.learning.checkpoint import Run


def train_model(scans: ScansBySite, config: ConfigSource, name: str, options: RunOptions) -> StoredModel:
    given = None if config is DEFAULT_CONFIG else given_configs(config)
    budget = Budget.given(options.steps, options.minutes)
    seed = options.seed
    check_whole("seed", seed, 0)
    entries, contrast = list_training_scans(scans, options.split, options.contrast, "train")
    with workspace(options.folder) as (run_folder, scratch):
        candidates = given or likely_configs(entries)
        for settings, reason in candidates.items():
            prepare = partial(Cohort.prepare, entries, settings.blueprint(), settings, seed, scratch, options.progress)
            cohort = prepare()
            from murd.learning.checkpoint import suits  # only now, since TensorFlow would delay an error in the scans

            if cohort.blueprint.contrast.name == FLAIR.name and not suits(run_folder, cohort.digest(settings, seed)):
                with suppress(MurdError):  # the run may have begun in murd 0.2, which had no record for FLAIR
                    cohort = prepare(by_intensity=True)
            if suits(run_folder, cohort.digest(settings, seed)):  # if none does, `fit` refuses the folder
                if reason and options.progress:
                    print(f"Training the configuration {settings.architecture}, since {reason}.")
                break
        from murd.learning.loop import fit
        from murd.learning.structural.murd_task import new_task
        from murd.networks.devices import on_one_device, training_scope

        budget = budget or Budget(minutes=cohort.blueprint.architecture.minutes)
        with training_scope():
            task = new_task(cohort.blueprint, cohort.sites, cohort.training, cohort.validation, settings, seed)
            run = fit(task, budget, run_folder, cohort.digest(settings, seed), show_progress=options.progress)
        manifest = {
            "kind": "harmonizer",
            "name": str(name),
            "version": 1,
            **cohort.blueprint.manifest_entries(contrast or cohort.looks or cohort.blueprint.contrast.name),
            "sites": cohort.site_records(),
            "licence": "Not stated",
            "parent": None,
            "training": cohort.training_record(run, settings, seed),
        }
        return kept(on_one_device(lambda: finish(manifest, run, cohort)), options.folder)


def list_training_scans(
    scans: ScansBySite, split: str | None, contrast: str | None, default_split: str
) -> tuple[list[TrainingScan], str]:
    """The scans to learn from, and their contrast if it is known."""
    if isinstance(scans, str | os.PathLike):
        table = read_table(scans).select(split, contrast, default_split)
        entries = [TrainingScan(row.path, row.site, row.mask, row.subject, row.session) for row in table.rows]
        return entries, "".join(table.values("contrast"))
    if not isinstance(scans, Mapping) or not scans:
        raise MurdError("Give the scans as {'site name': scans, ...}, or as the path of a table.")
    if split is not None:
        raise MurdError("split chooses rows of a table, but the scans were given as a mapping.")
    entries = []
    for site, given in scans.items():
        if not isinstance(site, str) or not site.strip():
            raise MurdError(f"A site's name must be text; received {site!r}.")
        if not (listed := list_scans(given)):
            raise MurdError(f"The site {site!r} has no scans.")
        entries += [TrainingScan(scan.image, site, scan.mask) for scan in listed]
    return entries, (contrast or "").lower()


@contextmanager
def workspace(folder: PathLike | None) -> Iterator[tuple[Path, Path]]:
    """The run's folder, and scratch space for prepared scans."""
    with scratch_space() as (scratch, lasting):
        if folder is None:
            run_folder = lasting
        elif not ((run_folder := real_path(folder)) / "checkpoint.safetensors").exists():
            for taken in ("model", "losses.csv", "samples"):
                check_free(run_folder / taken)
        yield run_folder, scratch
        if folder is None:  # kept after a failure, whose message points to the checkpoint
            shutil.rmtree(run_folder)


@dataclass(frozen=True)
class Cohort:
    blueprint: Blueprint  # by which the scans were prepared, with their contrast
    sites: list[str]
    training: list[PreparedScan]
    held_out: list[PreparedScan]

    @classmethod
    def prepare(
        cls,
        entries: Sequence[TrainingScan],
        blueprint: Blueprint,
        config: Config,
        seed: int,
        scratch: Path,
        progress: bool,
        by_intensity: bool = False,
    ) -> "Cohort":
        preparer = preparer_for(blueprint)
        scans = prepare_scans(entries, preparer, scratch, progress, by_intensity)
        preparer = preparer.for_contrast(scans[0].contrast.name)
        if config.weights.travelling:
            scans = link_travellers(scans, preparer, scratch, progress)
        return cls(preparer.blueprint, sorted({entry.site for entry in entries}), *hold_out(scans, seed))

    @property
    def validation(self) -> list[PreparedScan]:
        return self.held_out or self.training

    @property
    def looks(self) -> str | None:
        return commonest([scan.looks for scan in self.training])

    def of_site(self, site: str) -> list[PreparedScan]:
        return [scan for scan in self.training + self.held_out if scan.entry.site == site]

    def digest(self, config: Config, seed: int, parent: str = "") -> str:
        scans = [(scan.entry.site, scan.file.name) for scan in self.training + self.held_out]
        return sha256(json.dumps([scans, asdict(config), int(seed), parent]).encode())

    def site_records(self) -> list[dict[str, Any]]:
        return [{"name": site, "scanner": None, "scans": len(self.of_site(site))} for site in self.sites]

    def training_record(self, run: "Run", config: Config, seed: int) -> dict[str, Any]:
        chosen = next(row for row in run.log if row["step"] == run.best_step)
        return {
            "data": f"{len(self.training)} scans, and {len(self.held_out)} left out for validation",
            "held_out": len(self.held_out),
            "seed": int(seed),
            "steps": run.step,
            "minutes": round(run.seconds / 60, 2),
            "chosen_step": run.best_step,
            "validation": {k.removeprefix("validation_"): v for k, v in chosen.items() if k.startswith("validation_")},
            "config": asdict(config),
        }


def finish(manifest: dict[str, Any], run: "Run", cohort: Cohort, parent: StoredModel | None = None) -> StoredModel:
    """The run's best weights as a model, with its sites' styles, histograms and signatures. A parent's are kept."""
    for_training = {name: tensor for name, tensor in run.best.items() if name.startswith("discriminator/")}
    weights = {name: tensor for name, tensor in run.best.items() if name not in for_training}
    sites = [site["name"] for site in manifest["sites"]]
    styles, profiles = (list(parent.weights[name]) if parent else [] for name in (SITE_STYLES, SITE_PROFILES))
    profiles += [np.mean([scan.profile for scan in cohort.of_site(site)], 0) for site in cohort.sites]
    weights |= {SITE_PROFILES: np.array(profiles, np.float32), SITE_STYLES: np.zeros((len(sites), 0), np.float32)}
    signatures = stored_signatures(parent.weights) if parent else {}
    signatures |= {(sites.index(a), sites.index(b)): x for (a, b), x in fit_signatures(cohort.training).items()}
    for (start, end), signature in signatures.items():
        weights |= signature_tensors(signature, start, end)
    stored = StoredModel(manifest, weights, for_training)
    networks = restore_networks(stored)
    networks.calibrate([np.array([scan.appearance for scan in cohort.of_site(site)]) for site in cohort.sites])
    weights |= {name: np.array(variable.numpy()) for name, variable in networks.variables().items()}
    manifest.setdefault("style_space", stored.digest()[:16])
    stored.graphs = export_graphs(stored, networks)
    engine = Pipeline(stored).engine
    for site in cohort.sites:
        features = [engine.stored_features(scan.stack, scan.appearance) for scan in cohort.of_site(site)]
        styles.append(engine.site_style(np.array([engine.styles(found) for found in features]), sites.index(site)))
    stored.weights[SITE_STYLES] = np.array(styles, np.float32)
    return stored


def kept(stored: StoredModel, folder: PathLike | None) -> StoredModel:
    """The model, after it has been written to its run's folder if there is one."""
    if folder is not None:
        write_harmonizer(stored, real_path(folder) / "model", replace=True)
    return stored
