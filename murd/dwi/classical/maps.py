"""Methods on FA and MD maps, as compared by Zhong et al. (2020): two scalings, and ComBat in every voxel."""

from functools import partial

import numpy as np
from scipy import ndimage

from murd.classical.combat.model import Combat
from murd.dwi.acquisition.scans import Diffusion, Maps, tissues_from_maps
from murd.dwi.method import Fitted, MapMethod, Request, Study
from murd.dwi.preparation.template import Arrays, Template, weighted_mean
from murd.errors import MurdError
from murd.tables.covariates import check_confounding, check_range, design_matrix, encode, find_coding, ranges_of


class GlobalScaling(MapMethod):
    """One factor per map, from its mean over the brain without its fluid."""

    @classmethod
    def fit(cls, study: Study) -> Fitted:
        sources, targets = study.measure(partial(_means, study.protocol.maps), "Measuring")
        factors = np.mean(targets, 0) / np.mean(sources, 0)
        return Fitted(facts={"factors": dict(zip(study.protocol.maps, factors.tolist(), strict=True))})

    def values(self, maps: Maps, request: Request) -> dict[str, np.ndarray]:
        return {name: values * self.facts["factors"][name] for name, values in maps.values.items()}


class VoxelScaling(MapMethod):
    @classmethod
    def fit(cls, study: Study) -> Fitted:
        template, sources, targets = study.in_template(partial(_rows, study.protocol.maps))
        return Fitted(template.arrays() | {"scales": template.site_ratio(sources, targets)})

    def scale_maps(self) -> Arrays:
        return {f"scale_{name}": self.arrays["scales"][..., n] for n, name in enumerate(self.protocol.maps)}

    def values(self, maps: Maps, request: Request) -> dict[str, np.ndarray]:
        scales = Template.from_arrays(self.arrays).meet(maps).to_scan(self.arrays["scales"])
        return {name: values * scales[:, self.protocol.maps.index(name)] for name, values in maps.values.items()}


class VoxelCombat(MapMethod):
    """The target is the reference site. Each voxel's fit is carried to the scan, which is not resampled."""

    @classmethod
    def fit(cls, study: Study) -> Fitted:
        rows = [*study.sources, *study.targets]
        sites = ["source"] * len(study.sources) + ["target"] * len(study.targets)
        if min(len(study.sources), len(study.targets)) < 2:
            raise MurdError(f"{study.table}: combat needs two scans of each site. Use voxel-scaling.")
        cells = {name: [row.covariates.get(name, "") for row in rows] for name in study.options.keep}
        coding = find_coding(cells)
        blocks = encode(coding, cells, [row.line for row in rows], study.table)
        check_confounding(blocks, sites, study.table)
        template, sources, targets = study.in_template(partial(_rows, study.protocol.maps))
        inside = np.minimum(weighted_mean(sources)[1], weighted_mean(targets)[1]) > 0.5
        nearest = tuple(ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True))
        arrays = template.arrays()
        for index, name in enumerate(study.protocol.maps):
            data = np.array([volume[inside, index] for volume, _ in (*sources, *targets)], float)
            fit = Combat.fit(data, sites, design_matrix(blocks, len(rows)), "target")
            line = np.zeros((*inside.shape, 2 + len(fit.effects)), np.float32)
            line[inside] = fit.as_line("source").T
            arrays[f"line/{name}"] = line[nearest]
        return Fitted(arrays, {"covariates": coding, "ranges": ranges_of(coding, blocks), "reads_decimals": True})

    def scale_maps(self) -> Arrays:
        return {f"scale_{name}": self.arrays[f"line/{name}"][..., 0] for name in self.protocol.maps}

    def values(self, maps: Maps, request: Request) -> dict[str, np.ndarray]:
        coding = self.facts["covariates"]
        if missing := [name for name in coding if name not in request.covariates]:
            raise MurdError(f"This fit keeps {missing[0]}, so it needs that of {maps.scan.name}. Give --covariates.")
        cells = {name: [request.covariates[name]] for name in coding}
        # murd 0.1 read 51.825 as 51825, so its fits must go on doing so.
        mark = None if self.facts.get("reads_decimals") else ","
        blocks = encode(coding, cells, [], maps.scan.name, mark=mark)
        for name, ends in self.facts.get("ranges", {}).items():
            check_range(name, blocks[name][:, 0], ends, [], maps.scan.name)
        warp = Template.from_arrays(self.arrays).meet(maps)
        known = np.append(1, design_matrix(blocks, 1))
        lines = {name: warp.to_scan(self.arrays[f"line/{name}"]) for name in maps.values}
        return {name: lines[name][:, 0] * values + lines[name][:, 1:] @ known for name, values in maps.values.items()}


def _rows(names: list[str], scan: Diffusion | Maps) -> np.ndarray:
    return scan.maps.rows(names)


def _means(names: list[str], scan: Diffusion | Maps) -> np.ndarray:
    return scan.maps.rows(names)[tissues_from_maps(scan.maps.values) > 1].mean(0, float)
