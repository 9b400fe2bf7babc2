"""What model.json records, in words: a few facts, and the model card that `save` writes."""

import re
from typing import Any

_LEAST_GAIN_DB = 0.3  # less is invisible, and within the scatter of a few scans


def model_facts(manifest: dict[str, Any]) -> dict[str, object]:
    """Of a model of any kind. A fact is empty if it has none."""
    expected = manifest.get("input")
    parent = manifest.get("parent")
    sites = [f"{s['name']} ({s['scanner']})" if s.get("scanner") else s["name"] for s in manifest.get("sites", ())]
    return {
        "Model": f"{manifest['name']}@{manifest['version']}",
        "Kind": f"{manifest['kind']}, {manifest['architecture'].get('name')}",
        "Input": expected and f"{expected.get('contrast')}; works at {expected.get('voxel_mm')} mm",
        "Sites": "; ".join(sites),
        "Parent": parent and f"{parent['name']}@{parent['version']}",
        "Data": manifest.get("training", {}).get("data"),
        "Licence": manifest["licence"],
    }


def model_card(manifest: dict[str, Any]) -> str:
    training = manifest.get("training", {})
    expected = manifest["input"]
    parent = manifest.get("parent")
    origin = f"Fine-tuned from {_text(parent['name'])}@{parent['version']}" if parent else "Trained from scratch"
    sites = [f"| {_text(s['name'])} | {_text(s.get('scanner'))} | {_text(s.get('scans'))} |" for s in manifest["sites"]]
    losses = [f"| {_text(name)} | {value:.4g} |" for name, value in training.get("validation", {}).items()]
    checked_on = (
        "scans left out of training" if training.get("held_out") else "the training scans; none could be spared"
    )
    return "\n".join([
        f"# {_text(manifest['name'])}, version {manifest['version']}", "",
        "A MURD model that redraws brain MRI in the style of one of its sites or of a reference scan.",
        "It is for research, and is not a medical device.", "",
        "## Input", "",
        f"One 3D {_text(expected.get('contrast'))} scan, whole head or stripped, in any orientation.",
        f"The networks work at {expected['voxel_mm']:g} mm.", "",
        "## Sites", "", "| Site | Scanner | Scans |", "|---|---|---|", *sites, "",
        "## Training", "",
        f"{origin}: `{manifest['architecture']['name']}` configuration, {_text(training.get('steps'))} steps, "
        f"seed {_text(training.get('seed'))}. `model.json` has every setting.", "",
        f"Data: {_text(training.get('data'))}.", "",
        f"Losses on {checked_on}:", "", "| Loss | Value |", "|---|---|", *losses, "",
        *(["## Gain over guidance", "", gain_in_words(training["gain"]), ""] if "gain" in training else []),
        "## Licence", "",
        f"{_text(manifest['licence'])}.",
        "Weights carry the strictest licence among the data that they were trained on.", "",
        "## Limits", "",
        "Where sites differ in age or diagnosis, part of that difference can be taken for scanner style.",
        "Check the effect on your own scans before relying on the model.", "",
    ])  # fmt: skip


def gain_in_words(gain: dict[str, Any] | None) -> str:
    """What fine-tuning gained over giving the parent the same scans as `reference`."""
    if gain is None:
        return "The gain over guidance was not measured: that takes a site with three or more people, to leave one out."
    scans = f"{gain['scans']} scan{'s' if gain['scans'] > 1 else ''} that it left out"
    if gain["paired"]:
        task = "against the same people on the other scanner"
    else:
        task = "each restored from a simulated, softer and noisier copy"
    difference = gain["tuned_db"] - gain["guided_db"]
    amount = f"{difference:.1f} dB" if difference >= _LEAST_GAIN_DB else "nothing"
    sentences = [
        f"Fine-tuning gained {amount} over guidance by the same scans: a PSNR of {gain['tuned_db']:.1f} dB against "
        f"{gain['guided_db']:.1f} dB, on {scans}, {task}."
    ]
    if gain["newly_in_range"]:
        sentences.append(f"{gain['newly_in_range']} of them lay outside the parent's range, and now lie within it.")
    elif difference < _LEAST_GAIN_DB:
        sentences.append("The parent with `reference` will serve as well.")
    elif gain["paired"]:
        sentences.append("To get this gain, name the scan's site as `source`.")
    return " ".join(sentences)


def _text(value: object) -> str:
    """Users' words as plain text in Markdown."""
    text = "not recorded" if value is None else " ".join(str(value).split())
    return re.sub(r"([\\`*_<>|\[\]&])", r"\\\1", text)
