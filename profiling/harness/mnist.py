"""Ten features of turned and flipped MNIST digits, after the recipe of the nuGPR paper.

A frozen ResNet-18 gives 512 numbers an image. A small classifier is trained on them, and its ten
hidden units, before their ReLU, are the features. Two savings make this a minute's work on a CPU:
images go in at 32 pixels, and the classifier sees only the 20,000 images that the GP trains on.
"""

import numpy as np
import timm
import torch
from scipy.ndimage import rotate

_TRAINING_ROWS, _TEST_ROWS = 20_000, 5_000
_TURNS = 8
_POSES = 2 * _TURNS
_EPOCHS = 50
_BATCH = 250


def extract(pixels: np.ndarray, digits: np.ndarray, is_test: np.ndarray) -> dict[str, np.ndarray]:
    """Return ``X``, ``y``, ``is_test`` and ``clusters``. An image's cluster is its pose."""
    rng = np.random.default_rng(0)
    train = rng.permutation(np.flatnonzero(~is_test))[:_TRAINING_ROWS]
    test = rng.permutation(np.flatnonzero(is_test))[:_TEST_ROWS]
    rows = np.concatenate([train, test])
    poses = np.arange(len(rows)) % _POSES
    embedded = _embed(_posed(pixels[rows], poses))
    embedded = (embedded - embedded.mean(dim=0)) / embedded.std(dim=0).clamp(min=1e-3)
    hidden = _train_head(embedded[: len(train)], torch.from_numpy(digits[train]).long())
    features = hidden(embedded).detach().numpy()
    return {"X": features, "y": digits[rows], "is_test": is_test[rows], "clusters": poses}


def _posed(pixels: np.ndarray, poses: np.ndarray) -> np.ndarray:
    images = pixels.reshape(-1, 28, 28).astype(np.float32) / 255
    images = np.pad(images, ((0, 0), (2, 2), (2, 2)))
    for pose in range(_POSES):
        flipped, turns = divmod(pose, _TURNS)
        chosen = images[poses == pose][:, :, :: -1 if flipped else 1]
        angle = 360 * turns / _TURNS
        images[poses == pose] = rotate(chosen, angle, axes=(1, 2), reshape=False, order=1)
    return images


def _embed(images: np.ndarray) -> torch.Tensor:
    network = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
    mean, std = (torch.tensor(network.pretrained_cfg[k])[:, None, None] for k in ("mean", "std"))
    batches = torch.from_numpy(images)[:, None].split(_BATCH)
    with torch.no_grad():
        # Broadcasting turns the one grey channel into three.
        return torch.cat([network((batch - mean) / std) for batch in batches])


def _train_head(embedded: torch.Tensor, digits: torch.Tensor) -> torch.nn.Module:
    torch.manual_seed(0)
    hidden = torch.nn.Linear(embedded.shape[1], 10)
    head = torch.nn.Sequential(hidden, torch.nn.ReLU(), torch.nn.Linear(10, 10))
    adam = torch.optim.Adam(head.parameters(), lr=3e-3)
    for _ in range(_EPOCHS):
        for batch in torch.randperm(len(digits)).split(_BATCH):
            adam.zero_grad()
            torch.nn.functional.cross_entropy(head(embedded[batch]), digits[batch]).backward()
            adam.step()
    return hidden
