"""How pipeline 3 prepares a scan: the whole head in the standard tone, with its tissue maps and its spectra."""

from dataclasses import replace

import numpy as np

from murd.imaging.appearance import TEXTURE, measure_stack
from murd.imaging.grid import linear, smooth
from murd.imaging.slices import Stack
from murd.imaging.texture import Texture
from murd.imaging.tissues import Tissue
from murd.inference.preparer import Tone
from murd.inference.preprocess import Corrected, Prepared, prepare_head
from murd.inference.v2.description import anchored_levels, with_tissue_maps
from murd.inference.v2.preparer import AnchoredPreparer
from murd.inference.v2.tone import ToneCurve
from murd.inference.v3.probes import Probes
from murd.inference.v3.tones import fluid_tone, tissue_tones

_SLICES_MEASURED = 12  # these measures only tell whether a style is a known one
_GUESS_BLUR = 1.0  # voxels, before tissues are guessed from intensity
_GUESS_SOFTNESS = 0.1  # of the step from white matter to the cortex, over which a guess turns


class SpectralPreparer(AnchoredPreparer):
    mapped_tissues = ((Tissue.WHITE_MATTER, Tissue.CEREBELLAR_WHITE_MATTER, Tissue.BRAINSTEM), (Tissue.CORTEX,))

    def resample(self, corrected: Corrected, tone: Tone = np.asarray) -> Prepared:
        return prepare_head(corrected, self.blueprint.voxel_mm, tone)

    def describe(self, corrected: Corrected) -> tuple[Prepared, np.ndarray]:
        contrast = self.blueprint.contrast
        levels = anchored_levels(corrected, self.blueprint.voxel_mm, contrast)
        to_standard = ToneCurve.from_standard(levels, contrast, corrected.anchored).inverse()
        prepared = self.resample(corrected, to_standard)
        if corrected.anchors:
            stack = with_tissue_maps(prepared, corrected.anchors)
        else:
            stack = replace(prepared.stack, tissues=self._guessed_tissues(prepared.stack))
        texture = measure_stack(stack.around_core(), contrast, _SLICES_MEASURED)[TEXTURE]
        features = np.concatenate([levels, texture, Probes.of(stack).measure()])
        fluid = fluid_tone(corrected.anchors, to_standard, contrast)
        tones = tissue_tones(stack, Texture.of(features), contrast)
        return replace(prepared, stack=stack), np.concatenate([features, [fluid], tones], dtype=np.float32)

    def _guessed_tissues(self, stack: Stack) -> np.ndarray:
        """Where no anatomy was recognised: white matter ends halfway to the cortex, and the rest counts as cortex."""
        calm = smooth(stack.voxels, [0 if stack.thick else _GUESS_BLUR, _GUESS_BLUR, _GUESS_BLUR])
        towards_cortex = (calm - 1) / (self.blueprint.contrast.standard.cortex - 1)
        white = (0.5 + 0.5 * np.tanh((0.5 - towards_cortex) / _GUESS_SOFTNESS)) * stack.core
        cortex = linear(towards_cortex - 1) * stack.core
        return np.stack([white, cortex], dtype=np.float32)
