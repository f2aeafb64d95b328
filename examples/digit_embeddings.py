"""scikit-learn's digits, embedded by a ResNet-18 that was trained on ImageNet. See linear_probe.py.

The network is short enough to write in NumPy, so its weights need no other framework.
"""

from pathlib import Path

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

MODEL = "timm/resnet18.a1_in1k"
SIDE = 64  # The digits have only 8 × 8 pixels, so the usual 224 would add little but time.
MEAN, STD = np.float32([0.485, 0.456, 0.406]), np.float32([0.229, 0.224, 0.225])


def windows(x: np.ndarray, size: int, stride: int) -> np.ndarray:
    """The zero-padded patches, of shape (batch, height, width, channels, size, size)."""
    padded = np.pad(x, [(0, 0), (size // 2,) * 2, (size // 2,) * 2, (0, 0)])
    return sliding_window_view(padded, (size, size), axis=(1, 2))[:, ::stride, ::stride]


def resnet18(weights: dict[str, np.ndarray], images: np.ndarray) -> np.ndarray:
    """The 512 pooled features of RGB images in [0, 1], of shape (batch, height, width, 3)."""

    def layer(x: np.ndarray, conv: str, norm: str, stride: int = 1) -> np.ndarray:
        kernel = weights[f"{conv}.weight"]
        x = np.tensordot(windows(x, kernel.shape[-1], stride), kernel, ([4, 5, 3], [2, 3, 1]))
        scale = weights[f"{norm}.weight"] / np.sqrt(weights[f"{norm}.running_var"] + 1e-5)
        return (x - weights[f"{norm}.running_mean"]) * scale + weights[f"{norm}.bias"]

    x = layer((images - MEAN) / STD, "conv1", "bn1", stride=2).clip(0)
    x = windows(x, 3, stride=2).max((4, 5))
    for block in (f"layer{stage}.{i}" for stage in (1, 2, 3, 4) for i in (0, 1)):
        shrinks = f"{block}.downsample.0.weight" in weights
        y = layer(x, f"{block}.conv1", f"{block}.bn1", stride=2 if shrinks else 1).clip(0)
        if shrinks:
            x = layer(x, f"{block}.downsample.0", f"{block}.downsample.1", stride=2)
        x = (x + layer(y, f"{block}.conv2", f"{block}.bn2")).clip(0)
    return x.mean((1, 2))


def compute() -> tuple[np.ndarray, np.ndarray]:
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file
    from sklearn.datasets import load_digits

    weights = load_file(hf_hub_download(MODEL, "model.safetensors"))
    digits = load_digits()
    features = []
    for batch in np.array_split(np.float32(digits.images / 16), 15):
        images = jax.image.resize(batch[..., None], (len(batch), SIDE, SIDE, 3), "bilinear")
        features.append(resnet18(weights, np.asarray(images)))
    return np.concatenate(features), digits.target


def load(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The embeddings and labels, computed once and then read from `folder`."""
    path = folder / f"digits-{MODEL.split('/')[1]}-{SIDE}.npz"
    if not path.exists():
        features, labels = compute()
        folder.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial.npz")
        np.savez(partial, features=features, labels=labels)
        partial.replace(path)
    with np.load(path) as saved:
        return saved["features"], saved["labels"]
