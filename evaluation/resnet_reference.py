"""Write PyTorch's ResNet-18 features for the test of the Keras port. Needs torch and transformers.

transformers' ResNet is an implementation independent of ours; it is given timm's weights under its own names.
"""

import json
import re
from pathlib import Path

import numpy as np
import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from transformers import ResNetConfig, ResNetModel

RENAMES = (
    (r"^conv1", "embedder.embedder.convolution"),
    (r"^bn1", "embedder.embedder.normalization"),
    (r"^layer(\d)\.(\d)", lambda found: f"encoder.stages.{int(found[1]) - 1}.layers.{found[2]}"),
    (r"conv(\d)", lambda found: f"layer.{int(found[1]) - 1}.convolution"),
    (r"bn(\d)", lambda found: f"layer.{int(found[1]) - 1}.normalization"),
    (r"downsample\.0", "shortcut.convolution"),
    (r"downsample\.1", "shortcut.normalization"),
)


def rename(name: str) -> str:
    for pattern, replacement in RENAMES:
        name = re.sub(pattern, replacement, name)  # type: ignore[call-overload]
    return name


def main() -> None:
    tensors = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    network = ResNetModel(ResNetConfig(layer_type="basic", depths=[2] * 4, hidden_sizes=[64, 128, 256, 512])).eval()
    network.load_state_dict({rename(name): tensor for name, tensor in tensors.items() if not name.startswith("fc.")})
    images = torch.from_numpy(np.random.default_rng(0).random((2, 70, 90), np.float32))[:, None]
    mean, spread = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[:, :, None, None]
    features = network((images - mean) / spread).pooler_output[1].flatten().tolist()
    target = Path(__file__).parents[1] / "tests" / "metrics" / "resnet18_reference.json"
    target.write_text(json.dumps([round(value, 5) for value in features]) + "\n")


if __name__ == "__main__":
    main()
