"""The paragraph that a study's paper needs."""

from murd.sites.design import regressed
from murd.sites.effects import MIDDLE, SiteFit
from murd.study.folder.names import Sidecar

_CLASSICAL = {
    "spectrum": "a tone curve and a linear filter",
    "histogram": "histogram matching",
    "nyul": "the method of Nyúl, Udupa and Zhang (2000)",
    "whitestripe": "WhiteStripe (Shinohara et al., 2014)",
}


def methods_paragraph(settings: Sidecar, fit: SiteFit | None, *, by_site: bool, scans: int, sites: int) -> str:
    """What was done, from any of the sidecars. Without a `fit`, sites have their mean styles."""
    model, options, label = settings["Model"], settings["Options"], settings["Style"]["Label"]
    target = label if label == MIDDLE else f"the target “{label}”"
    sentences = [
        f"{_counted(scans, 'scan')} from {_counted(sites, 'site')} {'was' if scans == 1 else 'were'} harmonized with "
        f"murd {settings['SoftwareVersion']} and its model {model['Name']}@{model['Version']} "
        f"(checksum {model['Checksum'][:12]}).",
        "Each scan was corrected for its own bias field and scaled by its white matter.",
    ]
    if options["method"] != "murd":
        sentences.append(f"Its intensities were then mapped to {target} by {_CLASSICAL[options['method']]}.")
    else:
        start = "its site's" if by_site else "its own"
        sentences.append(f"MURD (Liu and Yap, 2024) then translated it from {start} style to {target}.")
    if by_site:
        sentences += _site_sentences(fit) if fit else ["A site's style was the mean over up to 30 of its scans."]
    if options.get("noise") == "match":
        sentences.append(f"Where the target was noisier, random noise was added (seed {options['seed'] or 0}).")
    if options["strength"] != 1:
        sentences.append(f"The change was applied at {100 * options['strength']:g} % of its strength.")
    if options["grid"] == "model":
        sentences.append("The outputs were resampled to the model's voxel size.")
    return " ".join(sentences)


def _site_sentences(fit: SiteFit) -> list[str]:
    curves = any(correction.curve for correction in fit.sites.values())
    fitted = _counted(sum(correction.scans for correction in fit.sites.values()), "scan")
    subset = f" with {fit.options.fit_on}" if fit.options.fit_on else ""
    names = [name for name in regressed(fit.options.keep, fit.options.fit_on) if name in fit.covariates.coding]
    adjusted = f"adjusted for {_listed(names)}" if names else "without covariates"
    effects = "on the style, and on the intensity quantiles after translation," if curves else "on the style"
    return [
        f"Site effects {effects} were estimated from {fitted}{subset} by linear regression, {adjusted}, and shrunk "
        "by empirical Bayes as in ComBat (Johnson et al., 2007).",
        *(["A monotone tone curve of bounded slope removed the effect on the quantiles."] if curves else []),
        "All scans of a site received the same correction.",
    ]


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
