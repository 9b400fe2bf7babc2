"""Adding sites to a trained model. `Harmonizer.finetune` is the way in."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from murd._utils.checks import check_whole
from murd.errors import MurdError, warn
from murd.imaging.contrasts import FLAIR
from murd.imaging.read import image_name
from murd.inference.lineage import predecessor_record
from murd.inference.pipeline import Pipeline
from murd.learning.budget import Budget
from murd.learning.structural.cohort import TrainingScan
from murd.learning.structural.config import Config, default_config
from murd.learning.structural.gain import guidance_styles, measure_gain
from murd.learning.structural.options import RunOptions, ScansBySite
from murd.learning.structural.training import Cohort, finish, kept, list_training_scans, workspace
from murd.store.blueprint import Blueprint
from murd.store.card import gain_in_words
from murd.store.folder import StoredModel

DEFAULT_MINUTES = 5


def finetune_model(pipeline: Pipeline, scans: ScansBySite, name: str | None, options: RunOptions) -> StoredModel:
    parent = pipeline.stored
    old = pipeline.manifest
    budget = Budget.of(options.steps, options.minutes, DEFAULT_MINUTES)
    blueprint = pipeline.engine.blueprint
    config = _config(blueprint)
    seed = options.seed
    check_whole("seed", seed, 0)
    entries = list_training_scans(scans, options.split, options.contrast, "finetune")[0]
    _check_sites(entries, parent)
    with workspace(options.folder) as (run_folder, scratch):
        # A model that murd 0.1 or 0.2 trained on FLAIR has the record of another contrast.
        by_intensity = blueprint.contrast.name not in (old["input"].get("contrast"), FLAIR.name)
        cohort = Cohort.prepare(entries, blueprint, config, seed, scratch, options.progress, by_intensity)
        if cohort.blueprint.contrast.name != blueprint.contrast.name:
            example = image_name(entries[0].image)
            raise MurdError(
                f"{example} is not {old['input'].get('contrast')}, as {old['name']} expects. Use another model."
            )
        from murd.learning.loop import fit
        from murd.learning.structural.murd_task import new_task
        from murd.networks.devices import on_one_device, training_scope

        with training_scope():
            task = new_task(blueprint, cohort.sites, cohort.training, cohort.validation, config, seed, parent)
            run = fit(
                task, budget, run_folder, cohort.digest(config, seed, parent.digest()), show_progress=options.progress
            )
        manifest: dict[str, Any] = old | {
            "name": f"{old['name']}-finetuned" if name is None else str(name),
            "version": 1,
            "pipeline": blueprint.stored_pipeline(),
            "sites": [dict(site) for site in old["sites"]] + cohort.site_records(),
            "licence": f"{old['licence']}, and that of the fine-tuning scans",
            "parent": {"name": old["name"], "version": old["version"], "digest": parent.digest()},
            "training": cohort.training_record(run, config, seed),
        }
        if ancestors := list(pipeline.lineage())[1:]:
            # So that the new sites, too, mix with styles that the parent's earlier versions saved.
            manifest["predecessor"] = predecessor_record(ancestors, guidance_styles(ancestors, cohort.training))
        stored = on_one_device(lambda: finish(manifest, run, cohort, parent))
        manifest["training"]["gain"] = measure_gain(pipeline, Pipeline(stored), cohort.training, cohort.held_out)
    kept(stored, options.folder)
    if options.progress:
        print(gain_in_words(manifest["training"]["gain"]))
    return stored


def _config(parent: Blueprint) -> Config:
    base = replace(default_config(parent.architecture.name), width=parent.width, voxel_mm=parent.voxel_mm)
    # The shared weights are nearly right already; the new sites' own losses get the time.
    weights = replace(base.weights, adversarial=max(base.weights.adversarial, 0.1))
    return replace(base, learning_rate=min(base.learning_rate, 1e-3), site_every=1, batch=4, weights=weights)


def _check_sites(entries: Sequence[TrainingScan], parent: StoredModel) -> None:
    for site, count in Counter(entry.site for entry in entries).items():
        if any(site == known["name"] for known in parent.manifest["sites"]):
            raise MurdError(
                f"The model {parent.manifest['name']} already has the site {site!r}. Give yours a new name."
            )
        if count < 2:
            warn(
                f"The site {site!r} has one scan, which cannot tell its scanner from its person. The site gets that "
                "scan's sharpness, noise and contrast, much as a `reference` would give them. Four or more do better."
            )
